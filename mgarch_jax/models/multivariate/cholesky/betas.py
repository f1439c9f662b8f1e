"""The recursion for the betas: `beta_ij = w_ij + (tau * driver)_ij + c_ij beta_ij`, lagged once.

Everything here acts on the `rows` of the lower triangle that it is given: all of them as a NumPy
array for the whole model, or one traced row for a single equation.
"""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mgarch_jax.core import layouts
from mgarch_jax.core.data import Scale
from mgarch_jax.core.space import Space
from mgarch_jax.core.trees import stack
from mgarch_jax.core.types import Matrix, Params, Vector

Driver = Callable[[Vector, Vector, Matrix], Array]
BetaForm = Literal["constant", "own", "product", "triangular"] | Driver
RowIndex = np.ndarray | Array
BetaRows = Float[Array, "R N"]

BETA_NAMES = ("w", "tau", "c", "s_plus", "s_minus")
_MEMORIES = (0.995, -0.5, 0.95, -0.9, 0.6, 0.0, -0.98, 0.999)


def row_layout(present: np.ndarray, rows: RowIndex, *, lagged: bool = True) -> layouts.Layout:
    """The entries of `rows`. A single equation is padded to the full width."""
    layout = layouts.where(present if isinstance(rows, np.ndarray) else np.ones_like(present[:1]))
    return layout[None] if lagged else layout


def shocks_up_to_own(n: int) -> np.ndarray:
    """Which factors, from the second to its own, enter each equation of a triangular form."""
    return np.tri(n, dtype=bool) & (np.arange(n) > 0)


class Betas(eqx.Module):
    form: BetaForm = eqx.field(static=True)

    @property
    def is_constant(self) -> bool:
        return self.form == "constant"

    def drivers(self, v: Vector, own: Float[Array, " R"]) -> Params:
        """What each coefficient of a built-in form multiplies, in rows whose own factors are `own`.

        Each is `(R, N)`, or `(R, N, M)` for M terms.
        """
        shape = (len(own), len(v))
        if self.form == "triangular":
            return {
                "s_plus": jnp.full(shape, jnp.maximum(v[0], 0)),
                "s_minus": jnp.full(shape, jnp.minimum(v[0], 0)),
                "tau": jnp.broadcast_to(v, (*shape, len(v))),
            }
        own = jnp.broadcast_to(own[:, None], shape)
        return {} if self.is_constant else {"tau": own * v[None] if self.form == "product" else own}

    def all_drivers(self, v: Vector, g: Vector, beta: Matrix) -> Params:
        return {"tau": self.form(v, g, beta)} if callable(self.form) else self.drivers(v, v)

    def declare(self, space: Space, scale: Scale, rows: RowIndex) -> None:
        n = len(scale.y)
        below = np.tri(n, k=-1, dtype=bool)
        ratio = scale.y[:, None] / scale.y[None, :]
        # The coordinate of w is the long-run beta, which the data pins down however near one c is.
        pull: Array | float = 1.0
        if not self.is_constant:
            pull = 1 - space.between("c", row_layout(below, rows), lower=-1.0, upper=1.0)[0]
        space.real("w", row_layout(below, rows, lagged=False), unit=pull * ratio[rows])
        typical = [self.all_drivers(v, scale.y**2, ratio) for v in (scale.y, -scale.y)]
        sizes = jax.tree.map(lambda up, down: jnp.maximum(abs(up), abs(down))[rows], *typical)
        for name, size in sizes.items():
            present, unit = below, ratio[rows]
            if size.ndim == 3:
                terms = (
                    shocks_up_to_own(n)
                    if self.form == "triangular"
                    else np.ones((n, size.shape[2]), bool)
                )
                present, unit = below[..., None] & terms[:, None, :], unit[..., None]
            space.real(
                name, row_layout(present, rows), unit=(unit / jnp.where(size > 0, size, 1))[None]
            )

    def guess(self, long_run: BetaRows, memory: float) -> Params:
        if self.is_constant:
            return {"w": long_run}
        return {
            "w": (1 - memory) * long_run,
            "c": memory,
            "tau": 0.0,
            "s_plus": 0.0,
            "s_minus": 0.0,
        }

    def restarts(self, long_run: BetaRows) -> Params | None:
        """Still betas of every memory, from which the gradient finds the sign of their response."""
        if self.is_constant:
            return None
        return jax.tree.map(
            lambda *each: stack(each), *(self.guess(long_run, c) for c in _MEMORIES)
        )

    def start(self, params: Params) -> BetaRows:
        return params["w"] if self.is_constant else params["w"] / (1 - params["c"][0])

    def step(self, params: Params, beta: BetaRows, drivers: Params) -> BetaRows:
        if self.is_constant:
            return beta
        terms = (params[name][0] * driver for name, driver in drivers.items())
        push = sum(term.sum(-1) if term.ndim == 3 else term for term in terms)
        return params["w"] + push + params["c"][0] * beta
