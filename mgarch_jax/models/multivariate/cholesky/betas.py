"""The recursion for the betas: `beta_ij = w_ij + (tau * driver)_ij + c_ij beta_ij`, with lags.

Everything here acts on the `rows` of the lower triangle that it is given: all of them as a NumPy
array for the whole model, or one traced row for a single equation.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mgarch_jax.core.constraints import layouts
from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.constraints.stable import stable_lags
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.forms import Steps
from mgarch_jax.core.kernels.linalg import matvec
from mgarch_jax.core.recursion import add_lags, still_to_come
from mgarch_jax.core.types import Matrix, Params, Vector

Driver = Callable[[Vector, Vector, Matrix], Array]
BetaForm = Literal["stable", "constant", "own", "product", "triangular"] | Driver
RowIndex = np.ndarray | Array
BetaRows = Float[Array, "R N"]

BETA_NAMES = ("w", "tau", "c", "s_plus", "s_minus")
_STARTS = ((0.0, 0.8), (0.0, 0.98), (0.0, 0.3))
_MEMORIES = (0.995, -0.7, 0.95, -0.92, 0.6, -0.1, -0.985)
_RESPONSES = (0.0, 0.08, -0.08)
# A stable filter's `tau` and `c`: typical of daily returns, and where its other optima lie.
_STABLE_STARTS = ((0.01, 0.98), (0.03, 0.8), (0.005, 0.998))
_STABLE_RESTARTS = ((0.002, 0.9995), (0.02, 0.995), (0.02, 0.93), (0.1, 0.6), (0.05, 0.05))
# A larger `tau` fits a stock's earnings jumps, and takes the next one for a beta of ten.
_MOST_STABLE_RESPONSE = 0.2


def row_layout(present: np.ndarray, rows: RowIndex, lags: int | None = 1) -> layouts.Layout:
    """The entries of `rows`. A single equation is padded to the full width."""
    layout = layouts.where(present if isinstance(rows, np.ndarray) else np.ones_like(present[:1]))
    return layout if lags is None else layouts.repeat(layout, lags)


def shocks_up_to_own(n: int) -> np.ndarray:
    """Which factors, from the second to its own, enter each equation of a triangular form."""
    return np.tri(n, dtype=bool) & (np.arange(n) > 0)


class Betas(eqx.Module):
    """Its state is that of a `Recursion`: the betas, then what is pending for later rows."""

    form: BetaForm = eqx.field(static=True)
    p: int = eqx.field(static=True, default=1)
    q: int = eqx.field(static=True, default=1)

    @property
    def is_constant(self) -> bool:
        return self.form == "constant"

    @property
    def is_stable(self) -> bool:
        return self.form == "stable"

    @property
    def is_limited(self) -> bool:
        """Whether estimation has to keep its filter invertible."""
        return self.form in ("own", "product", "triangular")

    @property
    def reads_variances(self) -> bool:
        return self.is_stable or callable(self.form)

    def drivers(self, v: Vector, g: Vector | None, own: Float[Array, " R"]) -> Params:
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
        if self.is_stable:
            assert g is not None
            return {"tau": own * (v / g)[None]}
        return {} if self.is_constant else {"tau": own * v[None] if self.form == "product" else own}

    def all_drivers(self, v: Vector, g: Vector, beta: Matrix) -> Params:
        return {"tau": self.form(v, g, beta)} if callable(self.form) else self.drivers(v, g, v)

    def declare(self, space: Space, scale: Scale, rows: RowIndex) -> None:
        n = len(scale.y)
        below = np.tri(n, k=-1, dtype=bool)
        ratio = scale.y[:, None] / scale.y[None, :]
        # The coordinate of w is the long-run beta, which the data pins down however near one c is.
        pull: Array | float = 1.0
        if self.is_stable:
            pull = 1 - space.share("c", row_layout(below, rows, self.q), 1.0).sum(0)
        elif self.q > 1:
            pull = 1 - stable_lags(space, "c", row_layout(below, rows, self.q)).sum(0)
        elif not self.is_constant:
            pull = 1 - space.between("c", row_layout(below, rows), lower=-1.0, upper=1.0)[0]
        space.real("w", row_layout(below, rows, None), unit=pull * ratio[rows])
        if self.is_stable:
            layout, most = row_layout(below, rows, self.p), _MOST_STABLE_RESPONSE
            top = jnp.where(jnp.isnan(space.fixed("tau", layout.shape)), 1, jnp.inf)
            space.mapped("tau", layout, lambda c: most * c, lambda v: v / most, (0.0, top))
            return
        for name, unit in self._units(scale.y, rows).items():
            present = below
            if unit.ndim == 3:
                terms = (
                    shocks_up_to_own(n)
                    if self.form == "triangular"
                    else np.ones((n, unit.shape[2]), bool)
                )
                present = below[..., None] & terms[:, None, :]
            space.real(name, row_layout(present, rows, self.p), unit=unit[None])

    def _units(self, spread: Vector, rows: RowIndex) -> Params:
        """For each response, the value at which a typical shock moves a beta by a typical beta."""
        ratio = spread[:, None] / spread[None, :]

        def unit(up: Array, down: Array) -> Array:
            size = jnp.maximum(abs(up), abs(down))[rows]
            beta = ratio[rows][..., None] if size.ndim == 3 else ratio[rows]
            return beta / jnp.where(size > 0, size, 1)

        return jax.tree.map(
            unit, *(self.all_drivers(v, spread**2, ratio) for v in (spread, -spread))
        )

    def guess(self, long_run: BetaRows, number: int) -> Params:
        """One of three, the most promising first."""
        if self.is_constant:
            return {"w": long_run}
        response, memory = (_STABLE_STARTS if self.is_stable else _STARTS)[number]
        return {
            "w": (1 - memory) * long_run,
            "c": memory * np.eye(self.q, 1)[..., None],
            "tau": response * np.eye(self.p, 1)[..., None] if self.is_stable else 0.0,
            "s_plus": 0.0,
            "s_minus": 0.0,
        }

    def restarts(self, long_run: BetaRows, spread: Vector, rows: RowIndex) -> Params | None:
        """Betas of every memory, which respond to their drivers with either sign or not at all."""
        if self.is_constant:
            return None
        if self.is_stable:
            response, memory = np.array(_STABLE_RESTARTS, spread.dtype).T
            units = {"tau": jnp.ones_like(long_run)}
        else:
            response, memory = np.array(list(product(_RESPONSES, _MEMORIES)), spread.dtype).T
            # A longer memory adds up more responses.
            response *= np.sqrt(1 - memory**2)
            units = self._units(spread, rows)
        # With several lags, the starts take turns to put their weight on each.
        shocks, memories = (
            values[:, None] * (np.arange(len(values))[:, None] // 2 % lags == np.arange(lags))
            for values, lags in ((response, self.p), (memory, self.q))
        )
        found = {name: jnp.tensordot(shocks, unit, 0) for name, unit in units.items()}
        found["c"] = jnp.tensordot(memories, jnp.ones_like(long_run), 0)
        return {**found, "w": jnp.tensordot(1 - memory, long_run, 0)}

    def long_run(self, params: Params) -> BetaRows:
        return params["w"] if self.is_constant else params["w"] / (1 - params["c"].sum(0))

    def start(self, params: Params) -> Array:
        beta = self.long_run(params)[None]
        pending = still_to_come(params["c"])[1:] * beta if self.q > 1 else beta[:0]
        unused = jnp.zeros((max(self.p - self.q, 0), *beta.shape[1:]), beta.dtype)
        return jnp.concatenate([beta, pending, unused])

    def step(
        self, params: Params, state: Array, v: Vector, g: Vector | None, own: Float[Array, " R"]
    ) -> Array:
        if self.is_constant:
            return state
        if self.is_stable:
            # However large a row's factors are, the betas then move only part of the way to fit it.
            own = own / (1 + (params["tau"] * (v**2 / g)[None, None]).sum((0, 2)))  # type: ignore[operator]
        if callable(self.form):
            assert g is not None
            drivers = self.all_drivers(v, g, state[0])
        else:
            drivers = self.drivers(v, g, own)
        terms = [params[name] * driver[None] for name, driver in drivers.items()]
        push: Any = sum(term.sum(-1) if term.ndim == 4 else term for term in terms)
        return reduce(add_lags, (params["w"][None], push, params["c"] * state[:1], state[1:]))

    def path_form(self, params: Params, state: Array, sample: Sample) -> Steps:
        """Of the whole triangle, for betas that follow from `e` alone."""

        def step(params: Params, beta: Array, e: Vector) -> Array:
            v = e - matvec(beta[0], e)
            return self.step(params, beta, v, None, v)

        return Steps(step, params, state, sample.e, np.tri(state.shape[-1], k=-1, dtype=bool))
