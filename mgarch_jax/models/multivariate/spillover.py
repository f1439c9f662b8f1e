"""Variances that spill over between series, and the extended CCC built on them."""

from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import check_flag, check_lags
from mgarch_jax.core.kernels.linalg import diagonal, matvec
from mgarch_jax.core.recursion import Recursion
from mgarch_jax.core.stage import Guess, Phase
from mgarch_jax.core.types import Matrix, Params, Vector, option
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.multivariate.constant import ConstantCorrelation
from mgarch_jax.models.multivariate.correlation import ConditionalCorrelation
from mgarch_jax.models.multivariate.margins import Variances
from mgarch_jax.models.starts import STARTS, lag_restarts, over_lags


class VarianceRecursion(Variances, Recursion):
    """A recursion whose level is the vector of variances, with `omega` and matrices `B`."""

    @property
    def elementwise(self) -> bool:
        return False

    def intercept(self, coefs: Params) -> Array:
        return coefs["omega"]

    def feedback(self, coefs: Params, level: Array) -> Array:
        return matvec(coefs["B"], level)

    def to_level(self, coefs: Params, covariance: Matrix) -> Array:
        return diagonal(covariance)

    def variances(self, coefs: Params, state: Array) -> Vector:
        return state[0]


class Spillover(VarianceRecursion):
    """`h = omega + sum A_i e^2 + sum B_j h`. If `split`, `A_plus` and `A_minus` replace `A`."""

    p: int = eqx.field(static=True)
    q: int = eqx.field(static=True)
    signed: bool = eqx.field(static=True, default=False)
    split: bool = eqx.field(static=True, default=False)

    @property
    def _lags(self) -> dict[str, int]:
        shocks = ("A_plus", "A_minus") if self.split else ("A",)
        return {**dict.fromkeys(shocks, self.p), "B": self.q}

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        variance, n = scale.y**2, len(scale.y)
        if self.signed:
            space.real("omega", (n,), unit=variance)
        else:
            space.above("omega", (n,), unit=variance, strict=True)
        declare = space.real if self.signed else space.above
        for name, lags in self._lags.items():
            declare(name, (lags, n, n), unit=variance[None, :, None] / variance[None, None, :])

    def guesses(self, sample: Sample) -> list[Guess]:
        identity = np.eye(sample.e.shape[1])
        separate = Phase(hold=dict.fromkeys(self._lags, identity == 0))
        return [
            Guess(
                {
                    name: over_lags(memory if name == "B" else shock, lags)[:, None, None]
                    * identity
                    for name, lags in self._lags.items()
                }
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
                "omega": float(1 - shock.sum() - memory.sum()) * variance,
            }

        own, neighbour = np.eye(n), np.roll(np.eye(n), 1, axis=1)
        # In these, one series alone follows its neighbour.
        alone = [np.where(own[i, :, None] > 0, neighbour, own) for i in range(min(n, 3))]
        stacks = [lag_restarts(partial(build, own), (self.p, self.q))] + [
            lag_restarts(partial(build, mixing), (self.p, self.q), STARTS[:2])
            for mixing in (neighbour, *alone)
        ]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *stacks)

    def prepare(self, params: Params, law: Law) -> Params:
        if not self.split:
            return params
        falls = law.each(len(params["omega"]), lambda one: one.negative_share)[None, None, :]
        return {**params, "A": (1 - falls) * params["A_plus"] + falls * params["A_minus"]}

    def impulse(self, coefs: Params, shock: Vector) -> Array:
        if not self.split:
            return matvec(coefs["A"], shock**2)
        return matvec(jnp.where(shock[None, None] < 0, coefs["A_minus"], coefs["A_plus"]), shock**2)

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        return matvec(coefs["A"], level)


class ECCC(ConditionalCorrelation):
    """CCC with `h_t = omega + sum A_i e_{t-i}^2 + sum B_j h_{t-j}` for the vector of variances.

    Jeantheau (1998). The entries are non-negative unless `signed`, when only the variances in
    the sample are kept positive. Stationarity is reported, not imposed.
    """

    anchor: ClassVar[str] = "R"
    axes: ClassVar[dict[str, str]] = {"omega": "s", "A": "ss", "B": "ss", "R": "ss"}

    p: int = option(1)
    q: int = option(1)
    signed: bool = option(False, kw_only=True)

    def __check_init__(self) -> None:
        check_lags("p", self.p, 1)
        check_lags("q", self.q)
        check_flag("signed", self.signed)

    @property
    def variance(self) -> Variances:
        return Spillover(self.p, self.q, self.signed)

    @property
    def correlation(self) -> Volatility:
        return ConstantCorrelation()
