"""Variances that spill over between series."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import check_columns, check_flag, check_lags
from mgarch_jax.core.kernels.linalg import diagonal, matvec
from mgarch_jax.core.kernels.special import log
from mgarch_jax.core.recursion import Recursion
from mgarch_jax.core.stage import Guess, Phase
from mgarch_jax.core.types import Matrix, Numbers, Params, RegressorRow, Rows, Vector, option
from mgarch_jax.models.multivariate import indefinite
from mgarch_jax.models.multivariate.margins import Variances
from mgarch_jax.models.multivariate.restarts import signed_restarts
from mgarch_jax.models.starts import STARTS, lag_restarts, over_lags

# Beyond this, a signed model cannot afford the restarts that are drawn for it.
_FEW_SERIES = 10


class VarianceRecursion(Variances, Recursion):
    """A recursion whose level is the vector of variances, with `omega` and matrices `B`."""

    def intercept(self, coefs: Params) -> Array:
        return coefs["omega"]

    def feedback(self, coefs: Params, level: Array) -> Array:
        return matvec(coefs["B"], level)

    def to_level(self, coefs: Params, covariance: Matrix) -> Array:
        return diagonal(covariance)

    def variances(self, coefs: Params, state: Array) -> Vector:
        return state[0]

    def log_density(self, coefs: Params, states: Array, sample: Sample, law: Law) -> Rows:
        return law.log_density(sample.e / jnp.sqrt(states[:, 0])) - log(states[:, 0]).sum(1) / 2


class Spillover(VarianceRecursion):
    """`h_t = omega + sum A_i e_{t-i}^2 + sum B_j h_{t-j}` for the vector of variances.

    Give it as the `margins` of a `CCC` or `DCC`: with a VAR mean, that is the VAR-GARCH of Ling and
    McAleer (2003). `A[l, i, j]` carries series j's shock into series i's variance. `asymmetric`
    adds `G_i 1(e < 0) e^2`, and the columns of `x` in `regressors` add `xi x_t` and free `omega`.
    The entries of `A`, `A + G` and `B` are non-negative unless `signed`, when only the variances in
    the sample are kept away from zero, and `B` stable. Stationarity is reported, not imposed.
    """

    axes: ClassVar[dict[str, str]] = {"omega": "s", "xi": "sx", **dict.fromkeys("ABG", "ss")}

    p: int = option(1)
    q: int = option(1)
    signed: bool = option(False, kw_only=True)
    asymmetric: bool = option(False, kw_only=True)
    regressors: tuple[int, ...] = option((), kw_only=True)

    def __check_init__(self) -> None:
        check_lags("p", self.p, 1)
        check_lags("q", self.q)
        check_flag("signed", self.signed)
        check_flag("asymmetric", self.asymmetric)
        check_columns(self.regressors)

    @property
    def _lags(self) -> dict[str, int]:
        return {"A": self.p, "B": self.q}

    def columns(self, k: int) -> tuple[int, ...]:
        return self.regressors

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        variance, n = scale.y**2, len(scale.y)
        if self.can_vanish:
            space.real("omega", (n,), unit=variance)
        else:
            space.above("omega", (n,), unit=variance, strict=True)

        def declare(name: str, lags: int, least: Numbers = 0.0) -> Array:
            unit = variance[None, :, None] / variance[None, None, :]
            if self.signed:
                return space.real(name, (lags, n, n), unit=unit)
            return space.above(name, (lags, n, n), lower=least, unit=unit)

        if self.asymmetric:
            held = jnp.nan_to_num(space.fixed("G", (self.p, n, n)))
            declare("G", self.p, -declare("A", self.p, jnp.maximum(-held, 0)))
        for name, lags in self._lags.items():
            if not (self.asymmetric and name == "A"):
                declare(name, lags)
        if self.regressors:
            unit = variance[:, None] / scale.x[None, np.array(self.regressors)]
            space.real("xi", unit.shape, unit=unit)

    def guesses(self, sample: Sample) -> list[Guess]:
        identity = np.eye(sample.e.shape[1])
        separate = Phase(hold=dict.fromkeys((*self._lags, "G"), identity == 0))
        return [
            Guess(
                {
                    name: over_lags(memory if name == "B" else shock, lags)[:, None, None]
                    * identity
                    for name, lags in self._lags.items()
                }
                | {"G": 0.0, "xi": 0.0}
                | {"omega": (1 - shock - memory * bool(self.q)) * diagonal(sample.covariance)},
                phases=(separate,),
            )
            for shock, memory in STARTS[:2]
        ]

    def restarts(self, sample: Sample) -> Params | None:
        """Besides other memories, variances that follow a neighbour's past more than their own."""
        variance, n = diagonal(sample.covariance), sample.e.shape[1]
        ratio = variance[:, None] / variance[None, :]

        def build(mixing: np.ndarray, shock: np.ndarray, memory: np.ndarray) -> Params:
            weights = (mixing.astype(ratio.dtype) * ratio)[None]
            shocks = shock[:, None, None] * np.eye(n)
            return dict.fromkeys(self._lags, shocks) | {
                "B": memory.astype(ratio.dtype)[:, None, None] * weights,
                "G": 0 * shocks,
                "omega": float(1 - shock.sum() - memory.sum()) * variance,
            }

        own, neighbour = np.eye(n), np.roll(np.eye(n), 1, axis=1)
        # In these, one series alone follows its neighbour.
        alone = [np.where(own[i, :, None] > 0, neighbour, own) for i in range(min(n, 3))]
        stacks = [lag_restarts(partial(build, own), (self.p, self.q))] + [
            lag_restarts(partial(build, mixing), (self.p, self.q), STARTS[:2])
            for mixing in (neighbour, *alone)
        ]
        if self.signed and self.q and 1 < n <= _FEW_SERIES:
            shocks, memories = (part.astype(ratio.dtype) for part in signed_restarts(n))

            def first_lag(weights: np.ndarray, lags: int) -> Array:
                return (
                    np.eye(lags, 1, dtype=ratio.dtype)[None, :, :, None]
                    * (weights * ratio[None])[:, None]
                )

            news = first_lag(shocks, self.p)
            rest = {"B": first_lag(memories, self.q), "G": 0 * news}
            rest["omega"] = (1 - (shocks + memories).sum(2)) * variance[None]
            stacks.append(dict.fromkeys(self._lags, news) | rest)
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *stacks)

    @property
    def restart_patience(self) -> float:
        # The way to a signed optimum often creeps along the limit that keeps `B` stable.
        return 16.0 if self.signed and self.q else 1.0

    def prepare(self, params: Params, law: Law) -> Params:
        if not self.asymmetric:
            return {**params, "mean_A": params["A"]}
        falls = law.each(len(params["omega"]), lambda one: one.negative_share)[None, None, :]
        return {**params, "mean_A": params["A"] + falls * params["G"]}

    @property
    def spills_over(self) -> bool:
        return True

    def operators(self, params: Params, coefs: Params) -> dict[str, Array]:
        return {name: params[name] for name in "ABG" if name in params}

    @property
    def can_vanish(self) -> bool:
        return self.signed or bool(self.regressors)

    def strain(self, coefs: Params, state: Array, sample: Sample) -> dict[str, Rows]:
        if not self.can_vanish:
            return {}
        strains = indefinite.variance_strain(self.run(coefs, state, sample)[1][:, 0], sample)
        if not (self.signed and self.q):
            return strains
        memory = indefinite.filter_memory(self, coefs, state, sample, diagonal(sample.covariance))
        return strains | indefinite.edge_strain(memory, sample)

    def exogenous(self, coefs: Params, x: RegressorRow) -> Array | None:
        return matvec(coefs["xi"], x[np.array(self.regressors)]) if self.regressors else None

    def impulse(self, coefs: Params, shock: Vector) -> Array:
        news = matvec(coefs["A"], shock**2)
        return news + matvec(coefs["G"], jnp.minimum(shock, 0) ** 2) if self.asymmetric else news

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        return matvec(coefs["mean_A"], level)


class SplitSpillover(Spillover):
    """With `A_plus` for rises and `A_minus` for falls in the place of `A`."""

    @property
    def _lags(self) -> dict[str, int]:
        return {"A_plus": self.p, "A_minus": self.p, "B": self.q}

    def prepare(self, params: Params, law: Law) -> Params:
        falls = law.each(len(params["omega"]), lambda one: one.negative_share)[None, None, :]
        return {**params, "mean_A": (1 - falls) * params["A_plus"] + falls * params["A_minus"]}

    def impulse(self, coefs: Params, shock: Vector) -> Array:
        return matvec(jnp.where(shock[None, None] < 0, coefs["A_minus"], coefs["A_plus"]), shock**2)
