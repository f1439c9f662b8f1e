"""Covariances and correlations that do not move."""

from abc import abstractmethod
from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.forms import Latent
from mgarch_jax.core.gaps import Seen
from mgarch_jax.core.kernels.linalg import cholesky, diagonal, outer
from mgarch_jax.core.stage import Guess
from mgarch_jax.core.types import Matrix, Params, Tree, Vector, option
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.multivariate.correlation_targets import Target, target_correlation


class _Constant(Volatility):
    @property
    def exact_forecasts(self) -> bool:
        return True

    @abstractmethod
    def covariance(self, coefs: Params, state: Tree) -> Matrix: ...

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        pass

    def guesses(self, sample: Sample) -> list[Guess]:
        return [Guess({})]

    def start(self, coefs: Params, sample: Sample) -> Tree:
        return ()

    def long_run_state(self, coefs: Params) -> Tree:
        return ()

    def step(self, coefs: Params, state: Tree, e: Vector) -> Tree:
        return state

    def expected_step(self, coefs: Params, state: Tree) -> Tree:
        return state

    @property
    def methods_with_gaps(self) -> tuple[str, ...]:
        return self.methods

    def partial_step(self, coefs: Params, state: Tree, e: Vector, seen: Seen) -> Tree:
        return state

    def latent_form(self, coefs: Params, state: Tree, sample: Sample, law: Law) -> Latent | None:
        if sample.presence is not None:
            return None
        root = cholesky(self.covariance(coefs, state))
        z = solve_triangular(root, sample.e.T, lower=True).T
        return Latent(z, law, -jnp.log(diagonal(root)).sum())


class ConstantCovariance(_Constant):
    """`H_t = H`: the baseline without volatility clustering, and the errors of a plain VAR."""

    axes: ClassVar[dict[str, str]] = {"H": "ss"}

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        space.semidefinite("H", (len(scale.y),) * 2, unit=outer(scale.y))

    def guesses(self, sample: Sample) -> list[Guess]:
        return [Guess({"H": sample.covariance})]

    def covariance(self, coefs: Params, state: Tree) -> Matrix:
        return coefs["H"]


class ConstantCorrelation(_Constant):
    """The correlation part of CCC, on standardised residuals. Its owner may declare `R`."""

    target: Target = option("moment")

    def targets(self, params: Params, sample: Sample, law: Law) -> Params:
        return {"R": target_correlation(sample, self.target)}

    def covariance(self, coefs: Params, state: Tree) -> Matrix:
        return coefs["R"]


class Concentrated(_Constant):
    """The sample covariance, with no parameter: its likelihood makes a stage least squares."""

    def start(self, coefs: Params, sample: Sample) -> Tree:
        return sample.covariance

    def covariance(self, coefs: Params, state: Tree) -> Matrix:
        return state
