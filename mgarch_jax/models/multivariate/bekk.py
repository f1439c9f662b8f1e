"""The BEKK model."""

from functools import partial
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from mgarch_jax.core import trees
from mgarch_jax.core.constraints import layouts
from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import InputError, check_choice, check_count, check_flag
from mgarch_jax.core.forms import Quadratic, QuadraticKind
from mgarch_jax.core.gaps import Seen, given_seen
from mgarch_jax.core.kernels.linalg import (
    cholesky,
    diagonal,
    matvec,
    outer,
    unvech,
    vech,
    vech_operator,
)
from mgarch_jax.core.recursion import Recursion
from mgarch_jax.core.stage import Guess, Phase, Stage
from mgarch_jax.core.types import Matrix, Params, Tree, Vector, option
from mgarch_jax.models.distributions import tail_weight
from mgarch_jax.models.joint import BARRIER_PHASES
from mgarch_jax.models.multivariate import asymmetry as forms
from mgarch_jax.models.multivariate.correlation_targets import target_covariance
from mgarch_jax.models.multivariate.hadamard import select_series
from mgarch_jax.models.multivariate.restarts import whitened_restarts
from mgarch_jax.models.multivariate.stages import Composite, Dynamics, least_squares_stage
from mgarch_jax.models.multivariate.targeting import Targetable
from mgarch_jax.models.starts import lag_guesses, lag_restarts

Asymmetry = Literal["sign", "joint", "shift", "size"]
_MOST_SERIES_IF_FULL = 20
_STARTS = ((0.05, 0.93), (0.15, 0.6), (0.02, 0.975))


class BEKK(Targetable):
    """`H_t = C C' + sum A_i e_{t-i} e_{t-i}' A_i' + sum B_j H_{t-j} B_j'` (Engle and Kroner 1995).

    `A[l, i, j]` carries series j's shock into series i's variance. `kind` restricts `A` and `B`.
    With `k > 1` each lag has `k` such terms, of which term m has its first m free entries zero.
    `targeting` replaces `C` by the long-run covariance `S`, set to the sample's; `composite` and
    `shrinkage` are as in `DCC`, and imply it. The columns of `x` in `regressors` put
    `C + sum E_k x_k` for `C`, with each `E_k` lower triangular, so a dummy may raise or lower it.

    `asymmetry` is one form or a tuple. `"sign"` adds `G n n' G'` for `n = min(e, 0)`. `"joint"`
    adds `J e e' J'` when every shock has the sign in `signs`, by default negative. `"shift"` puts
    `e + g` for `e`. `"size"` adds `D v v' D'` for `v = |z| - E|z|`, `z_i = e_i / s_i`.
    """

    axes: ClassVar[dict[str, str]] = {**dict.fromkeys("CABGJDS", "ss"), "g": "s", "E": "xss"}

    kind: Literal["full", "diagonal", "scalar"] = option("full")
    k: int = option(1)
    targeting: bool = option(False)
    asymmetry: Asymmetry | tuple[Asymmetry, ...] | None = option(None)
    signs: tuple[int, ...] | None = option(None, kw_only=True)
    composite: Composite = option(False, kw_only=True)
    shrinkage: bool = option(False, kw_only=True)
    stationary: bool | None = option(None, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("kind", self.kind, ("full", "diagonal", "scalar"))
        check_count("k", self.k, 1)
        check_choice("composite", self.composite, (False, True, "contiguous", "all"))
        check_choice("stationary", self.stationary, (None, True, False))
        check_flag("targeting", self.targeting)
        check_flag("shrinkage", self.shrinkage)
        for form in self._forms:
            check_choice("asymmetry", form, ("sign", "joint", "shift", "size"))
        if self.signs is not None and (
            "joint" not in self._forms or not forms.are_signs(self.signs)
        ):
            raise InputError(
                'signs is a tuple of 1 and -1, one for each series, for asymmetry="joint".'
            )
        if self.targeted and (self._forms or self.stationary is False):
            raise InputError(
                "A targeted BEKK is symmetric and stationary. Drop targeting, or the rest."
            )
        if self.composite and self.kind == "full":
            raise InputError('A composite likelihood needs kind="diagonal" or kind="scalar".')
        if self.stationary and not (self._is_bounded or self.targeted):
            raise InputError(
                "This BEKK reports stationarity and cannot impose it; targeting=True can."
            )

    @property
    def _forms(self) -> tuple[str, ...]:
        if isinstance(self.asymmetry, tuple):
            return self.asymmetry
        return () if self.asymmetry is None else (self.asymmetry,)

    @property
    def _terms(self) -> list[str]:
        """The matrices of the asymmetric terms."""
        return [name for form, name in forms.MATRICES.items() if form in self._forms]

    @property
    def _is_bounded(self) -> bool:
        return self.kind != "full" and self.k == 1 and self.stationary is not False

    @property
    def targeted(self) -> bool:
        return self.targeting or bool(self.composite) or self.shrinkage

    @property
    def elementwise(self) -> bool:
        return self.kind != "full" and not self._terms

    @property
    def linear(self) -> bool:
        return "size" not in self._forms

    @property
    def affine(self) -> bool:
        return not self._terms

    def check(self, model: Any, n: int) -> None:
        most = {"scalar": 1, "diagonal": n, "full": n * (n + 1) // 2}[self.kind]
        if self.kind == "full" and n > _MOST_SERIES_IF_FULL:
            count = n * (n + 1) // 2 + (self.p + self.q) * self.k * n * n
            raise InputError(
                f"A full BEKK on {n} series has {count:,} parameters; it takes up to "
                f'{_MOST_SERIES_IF_FULL} series. Use DCC() or BEKK(kind="scalar", targeting=True).'
            )
        if self.k > most:
            raise InputError(f"A {self.kind} BEKK on {n} series is identified only up to k={most}.")
        if self.signs is not None and len(self.signs) != n:
            raise InputError(f"signs has {len(self.signs)} entries for {n} series.")
        if self.composite and n < 2:
            raise InputError("A composite likelihood needs two or more series.")

    @property
    def methods(self) -> tuple[str, ...]:
        return ("two-step",) if self.composite else super().methods

    @property
    def needs_full_rank(self) -> bool:
        return not self.shrinkage

    def stages(self, model: Any, method: str, n: int, k: int) -> tuple[Stage, ...] | None:
        if method == "qmle":
            return None
        return least_squares_stage(model, n, k), Dynamics(model, self, self.composite)

    def targets(self, params: Params, sample: Sample, law: Law) -> Params:
        return {"S": target_covariance(sample, self.shrinkage)} if self.targeted else {}

    def _layout(self, lags: int, n: int, k: int) -> layouts.Layout:
        square = layouts.square(n, self.kind)
        if k > 1:
            square = layouts.where(np.stack([square >= term for term in range(k)]))
        return layouts.repeat(square, lags)

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        n = len(scale.y)
        if not self.targeted:
            self.declare_intercept(space, scale)
        ratio = scale.y[:, None] / scale.y[None, :]
        memory = self._layout(self.q, n, self.k)
        held_memory = layouts.share_ties(memory, space.fixed("B", memory.shape))
        room = 1 - jnp.nansum(held_memory**2, axis=0)
        for name, lags in (("A", self.p), ("B", self.q), *((term, self.p) for term in self._terms)):
            layout = self._layout(lags, n, self.k if name in "AB" else 1)
            if self._is_bounded and name in "AB":
                value = space.ball(name, layout, room)
                room = 1 - (value**2).sum(0)
            else:
                unit = scale.y[:, None] if name == "D" else ratio
                value = space.real(name, layout, unit=unit[(None,) * (layout.ndim - 2)])
            flat = (*layout.shape[:-2], n * n)
            first = np.argmax(layout.reshape(flat) >= 0, axis=-1, keepdims=True)
            space.orient(name, jnp.take_along_axis(value.reshape(flat), first, axis=-1)[..., None])
        if "shift" in self._forms:
            space.real("g", (n,), unit=scale.y)

    def _scalar_start(self, covariance: Matrix, shock: np.ndarray, memory: np.ndarray) -> Params:
        def matrices(totals: np.ndarray) -> np.ndarray:
            first = np.sqrt(totals)[:, None, None] * np.eye(len(covariance))
            return first if self.k == 1 else np.stack([first, *[0 * first] * (self.k - 1)], axis=1)

        factor = float(np.sqrt(1 - shock.sum() - memory.sum())) * cholesky(covariance)
        extra = dict.fromkeys((*self._terms, "g", "E"), 0.0)
        return {"C": factor, "A": matrices(shock), "B": matrices(memory), **extra}

    def guesses(self, sample: Sample) -> list[Guess]:
        build, n = partial(self._scalar_start, sample.covariance), sample.e.shape[1]
        # Grow from the diagonal model, through the symmetric one with one term a lag.
        later_terms = (np.arange(self.k) > 0)[:, None, None] if self.k > 1 else False
        plain: Params = {
            "A": later_terms,
            "B": later_terms,
            **dict.fromkeys((*self._terms, "g"), True),
        }
        phases = list(BARRIER_PHASES) if self.slack_needed else []
        if self._forms or self.k > 1:
            phases.append(Phase(hold=plain))
        if self.kind == "full":
            off_diagonal = later_terms | (np.eye(n) == 0)
            hold = {**plain, "A": off_diagonal, "B": off_diagonal}
            phases.insert(0, Phase(1.0 if self.targeted else 0.0, hold))
        rank = 3 if self.k == 1 else 4
        ranks = ({"A": rank, **dict.fromkeys(self._terms, 3)}, {"B": rank})
        return lag_guesses(build, (self.p, self.q), ranks, _STARTS, tuple(phases))

    @property
    def exchangeable(self) -> bool:
        return self.k == 1 and not (self.signs or self.regressors)

    def reordered(self, params: Params, order: Array) -> Params:
        moved = trees.reordered(params, {**self.axes, "C": "s#"}, order)
        if "C" in moved:
            moved["C"] = jnp.linalg.qr(moved["C"].T, mode="r").T
        return moved

    def restarts(self, sample: Sample) -> Params | None:
        n = sample.e.shape[1]
        if self.kind != "full" or n == 1:
            return lag_restarts(partial(self._scalar_start, sample.covariance), (self.p, self.q))
        root = cholesky(sample.covariance)
        intercepts, shocks, memories = (part.astype(root.dtype) for part in whitened_restarts(n))
        inverse = solve_triangular(root, jnp.eye(n, dtype=root.dtype), lower=True)

        def first_term(whitened: np.ndarray, lags: int) -> Array:
            shape = self._layout(lags, n, self.k).shape[:-2]
            is_first = np.eye(1, int(np.prod(shape)), dtype=root.dtype).reshape(1, *shape, 1, 1)
            return is_first * (root @ whitened @ inverse).reshape(-1, *[1] * len(shape), n, n)

        return {
            "C": root @ intercepts,
            "A": first_term(shocks, self.p),
            "B": first_term(memories, self.q),
        }

    @property
    def slack_needed(self) -> bool:
        return self.targeted and self.kind != "scalar"

    def prepare(self, params: Params, law: Law) -> Params:
        coefs = {**params, "tail": tail_weight(law)}
        for name in ("A", "B", *self._terms):
            terms = params[name] if params[name].ndim == 4 else params[name][:, None]
            weights = vech_operator(terms) if self.kind == "full" else outer(diagonal(terms))
            coefs[name] = weights.sum(1)
            if self.kind == "full" and name != "B":
                coefs[f"{name}_terms"] = terms
        if "size" in self._forms:
            n = params["A"].shape[-1]
            coefs["mean_size"] = law.each(n, lambda one: jnp.add(*one.partial_moments(1)))
        return self.with_intercept(coefs)

    def select_series(self, coefs: Params, index: Array) -> Params:
        return {name: select_series(value, index) for name, value in coefs.items()}

    def to_level(self, coefs: Params, covariance: Matrix) -> Array:
        # As a matrix on `vech H`, the sandwich `B H B'` is one product, whatever `k`.
        return vech(covariance) if self.kind == "full" else covariance

    def covariance(self, coefs: Params, state: Array) -> Matrix:
        return unvech(state[0]) if self.kind == "full" else state[0]

    def _apply(self, weights: Array, level: Array) -> Array:
        return matvec(weights, level) if self.kind == "full" else weights * level[None]

    def _apply_each(self, coefs: Params, squares: dict[str, Matrix]) -> Array:
        terms = [self._apply(coefs[name], self.to_level(coefs, s)) for name, s in squares.items()]
        return sum(terms[1:], terms[0])

    def shock(self, coefs: Params, state: Array, e: Vector) -> Tree:
        covariance = self.covariance(coefs, state)
        shocks = {name: forms.shock(name, coefs, covariance, e, self.signs) for name in self._terms}
        return shocks | {"A": e + coefs["g"] if "shift" in self._forms else e}

    def impulse(self, coefs: Params, shock: Tree) -> Array:
        return self._apply_each(coefs, {name: outer(vector) for name, vector in shock.items()})

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        covariance = self.covariance(coefs, level[None])
        squares = {n: forms.expected_square(n, coefs, covariance, self.signs) for n in self._terms}
        squares["A"] = covariance + outer(coefs["g"]) if "shift" in self._forms else covariance
        return self._apply_each(coefs, squares)

    @property
    def methods_with_gaps(self) -> tuple[str, ...]:
        return self.methods if self._terms in ([], ["G"]) else ()

    def partial_step(self, coefs: Params, state: Array, e: Vector, seen: Seen) -> Array:
        e, unsure = given_seen(self.covariance(coefs, state), e, seen, coefs["tail"])
        squares = {"A": unsure} | {
            name: forms.unseen_falls(e, unsure, seen) for name in self._terms
        }
        return self.step(coefs, state, e).at[: self.p].add(self._apply_each(coefs, squares))

    def mean_impulse(self, coefs: Params, sample: Sample) -> Array:
        return (Recursion if self._forms else Targetable).mean_impulse(self, coefs, sample)

    def feedback(self, coefs: Params, level: Array) -> Array:
        return self._apply(coefs["B"], level)

    @property
    def has_vec_form(self) -> bool:
        return not (self.asymmetry or self.regressors)

    @property
    def spills_over(self) -> bool:
        return self.kind == "full"

    def operators(self, params: Params, coefs: Params) -> dict[str, Array]:
        each = {name: vech_operator(params[name]) for name in ("A", "B", *self._terms)}
        return {name: terms.sum(1) if terms.ndim == 4 else terms for name, terms in each.items()}

    @property
    def quadratic_kind(self) -> QuadraticKind | None:
        is_scalar = self.kind == "scalar"
        kind = QuadraticKind("scalar" if is_scalar else "full" if self.spills_over else "entrywise")
        return kind if self._has_one_lag_alone and self.linear else None

    def quadratic_form(self, coefs: Params, state: Array, sample: Sample) -> Quadratic:
        assert self.quadratic_kind is not None
        first = (0, 0, 0) if self.kind == "scalar" else 0
        shocks = jax.vmap(partial(self.shock, coefs, state))(sample.e)
        # A full matrix costs less on the shock than on its square.
        terms = [
            (weights, shock)
            for name, shock in shocks.items()
            for weights in (coefs[f"{name}_terms"][0] if self.spills_over else [coefs[name][first]])
        ]
        weights, each = zip(*terms, strict=True)
        levels = state[0], coefs["intercept"]
        return Quadratic(self.quadratic_kind, *levels, coefs["B"][first], weights, each)
