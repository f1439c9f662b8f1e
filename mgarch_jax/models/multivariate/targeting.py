"""Sample moments as targets: shrinkage, and the sampling error of a targeted covariance."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mgarch_jax.core.constraints import layouts
from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import check_lags
from mgarch_jax.core.kernels.linalg import diagonal, outer, to_correlation
from mgarch_jax.core.kernels.scan import blockwise
from mgarch_jax.core.recursion import Recursion
from mgarch_jax.core.stage import Stage
from mgarch_jax.core.types import Matrix, Params, Rows, option
from mgarch_jax.models.multivariate.stages import Dynamics, least_squares_stage


def target_covariance(sample: Sample, shrinkage: bool) -> Matrix:
    """The mean of `e e'`; with `shrinkage`, its correlations pulled towards zero.

    The intensity is that of Ledoit and Wolf (2004), on the standardised series.
    """
    covariance = sample.covariance
    if not shrinkage:
        return covariance
    variances, correlation = diagonal(covariance), to_correlation(covariance)
    total = (correlation**2).sum()
    fourth_moment = sample.mean((sample.e**2 / variances[None]).sum(1) ** 2)
    noise = (fourth_moment - total) / sample.weights.sum()
    intensity = jnp.minimum(noise / (total - len(variances)), 1)
    return (1 - intensity) * covariance + intensity * jnp.diag(variances)


class Targetable(Recursion):
    """A recursion for the whole covariance, whose intercept may follow from a target `S`."""

    p: int = option(1)
    q: int = option(1)

    def __check_init__(self) -> None:
        check_lags("p", self.p, 1)
        check_lags("q", self.q)

    @property
    @abstractmethod
    def targeted(self) -> bool: ...

    @property
    def slack_needed(self) -> bool:
        """Whether the declared constraints leave a targeted intercept free to be indefinite."""
        return True

    @property
    def methods(self) -> tuple[str, ...]:
        return ("two-step", "qmle") if self.targeted else ("qmle",)

    def stages(self, model: Any, method: str, n: int, k: int) -> tuple[Stage, ...] | None:
        if method == "qmle":
            return None
        return least_squares_stage(model, n, k), Dynamics(model, self)

    def declare_intercept(self, space: Space, scale: Scale) -> None:
        factor = space.real("C", layouts.square(len(scale.y), "lower"), unit=scale.y[:, None])
        space.orient("C", diagonal(factor)[None])

    def intercept(self, coefs: Params) -> Array:
        return coefs["intercept"]

    def with_intercept(self, coefs: Params) -> Params:
        """Add the intercept: `C C'`, or the one that makes `S` the long-run covariance."""
        if not self.targeted:
            return {**coefs, "intercept": self.to_level(coefs, coefs["C"] @ coefs["C"].T)}
        level = self.to_level(coefs, coefs["S"])
        return {**coefs, "intercept": level - self.carried(coefs, level)}

    def mean_impulse(self, coefs: Params, sample: Sample) -> Array:
        return self.expected_impulse(coefs, self.to_level(coefs, sample.covariance))

    def targets(self, params: Params, sample: Sample, law: Law) -> Params:
        return {"S": sample.covariance} if self.targeted else {}

    def slack(self, coefs: Params) -> Matrix | None:
        if not (self.targeted and self.slack_needed):
            return None
        intercept = self.covariance(coefs, coefs["intercept"][None])
        return intercept / outer(jnp.sqrt(diagonal(coefs["S"])))

    def target_error(self, params: Params, sample: Sample, law: Law, tilt: Rows) -> Params:
        """The martingale representation: `S` errs by `(I - A - B)^-1 (I - B) mean(e e' - H)`."""
        if sample.presence is not None:
            return super().target_error(params, sample, law, tilt)
        coefs = self.prepare(params, law)

        def surprises(direction: Matrix) -> Rows:
            def one_block(state: Array, block: Sample) -> tuple[Array, Rows]:
                state, states = self.run(coefs, state, block)
                surprise = outer(block.e) - self.covariances(coefs, states, len(block.e))
                return state, (surprise * direction[None]).sum((1, 2))

            return blockwise(one_block, self.start(coefs, sample), sample, direction.size)

        (surprise,) = jax.vjp(surprises, params["S"])[1](
            tilt * sample.weights / sample.weights.sum()
        )
        level = self.to_level(coefs, surprise)
        push = level - self.feedback(coefs, level).sum(0)
        error = self.long_run_level({**coefs, "intercept": push})
        return {"S": self.covariance(coefs, error[None])}
