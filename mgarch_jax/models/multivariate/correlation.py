"""Models of the form `H = D R D`: variances from one process, and correlations from another."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from mgarch_jax.core.constraints import layouts
from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law, Spherical
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.forms import Cascade, Latent, Part, PathForm
from mgarch_jax.core.gaps import sum_seen
from mgarch_jax.core.kernels.linalg import outer, to_correlation
from mgarch_jax.core.kernels.special import log
from mgarch_jax.core.stage import Guess
from mgarch_jax.core.trees import Path
from mgarch_jax.core.types import Matrix, Panel, Params, RegressorRow, Rows, Shape, Tree, Vector
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.core.volatility.implications import Reach
from mgarch_jax.models.copula import Copula, link_of
from mgarch_jax.models.multivariate.margins import Variances


def join_slacks(*slacks: Matrix | None) -> Matrix | None:
    present = [slack for slack in slacks if slack is not None]
    return block_diag(*present) if present else None


class ConditionalCorrelation(Volatility):
    """The two parts share one dict of parameters, and the state is a pair.

    The correlations are those of latent draws, which only a copula tells from `e / s`.
    """

    # The correlation matrix, or its long-run value. QMLE estimates it; two steps target it.
    anchor: ClassVar[str]

    @property
    @abstractmethod
    def variance(self) -> Variances: ...

    @property
    @abstractmethod
    def correlation(self) -> Volatility:
        """A process on the standardised residuals, whose covariance has a unit diagonal."""

    def check(self, model: Any, n: int) -> None:
        if n < 2:
            raise InputError(f"{self} needs two or more series. For one, use GARCH().")
        self.variance.check(model, n)

    @property
    def sub_processes(self) -> tuple[Volatility, ...]:
        return self.variance, self.correlation

    def with_margin_each(self, n: int) -> Self:
        return self

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        self.variance.declare(space, scale, law)
        self.correlation.declare(space, scale, law)
        space.correlation(self.anchor, len(scale.y))

    def guesses(self, sample: Sample) -> list[Guess]:
        anchor = {self.anchor: to_correlation(sample.covariance)}
        return [
            Guess(
                {**first.params, **second.params, **anchor},
                first.always,
                first.phases + second.phases,
            )
            for first in self.variance.guesses(sample)
            for second in self.correlation.guesses(sample)
        ]

    def restarts(self, sample: Sample) -> Params | None:
        return self.variance.restarts(sample)

    @property
    def restart_patience(self) -> float:
        return self.variance.restart_patience

    def standardise(self, params: Params, sample: Sample, law: Law) -> tuple[Params, Sample, Panel]:
        """`params` with the variances' targets, the standardised residuals and the volatilities."""
        params = self.variance.with_targets(params, sample, law)
        coefs = self.variance.prepare(params, law)
        states = self.variance.run(coefs, self.variance.start(coefs, sample), sample)[1]
        spread = jnp.sqrt(self.variance.variance_path(coefs, states, len(sample.e)))
        return params, sample.with_residuals(sample.e / spread), spread

    def with_targets(self, params: Params, sample: Sample, law: Law) -> Params:
        params, standardised, _ = self.standardise(params, sample, law)
        link = link_of(law, sample.e.shape[1])
        latent = standardised.with_residuals(link.to_latent(standardised.e))
        return self.correlation.with_targets(params, latent, link.law)

    def target_layout(self, path: Path, shape: Shape) -> layouts.Layout:
        part = self.variance if path[0] == "margins" else self.correlation
        return part.target_layout(path, shape)

    def count_targets(self, distinct: dict[Path, int], n: int) -> int:
        # Whatever `Nbar` is, the intercept that it enters is already counted as `S`.
        return sum(count for path, count in distinct.items() if path != ("Nbar",))

    def prepare(self, params: Params, law: Law) -> Params:
        link = link_of(law, len(params[self.anchor]))
        correlation = self.correlation.prepare(params, link.law)
        return {"D": self.variance.prepare(params, law), "R": correlation, "link": link}

    def slack(self, coefs: Params) -> Matrix | None:
        return join_slacks(self.variance.slack(coefs["D"]), self.correlation.slack(coefs["R"]))

    def strain(self, coefs: Params, state: Tree, sample: Sample) -> dict[str, Rows]:
        return self.variance.strain(coefs["D"], state[0], sample)

    def scale_process(self, coefs: Params) -> tuple[Volatility, Params]:
        return self.variance, coefs["D"]

    def start(self, coefs: Params, sample: Sample) -> Tree:
        return self.variance.start(coefs["D"], sample), self.correlation.long_run_state(coefs["R"])

    def long_run_state(self, coefs: Params) -> Tree:
        return self.variance.long_run_state(coefs["D"]), self.correlation.long_run_state(coefs["R"])

    def enter(self, coefs: Params, state: Tree, x: RegressorRow) -> Tree:
        variances = self.variance.enter(coefs["D"], state[0], x)
        return variances, self.correlation.enter(coefs["R"], state[1], x)

    def measured(self, coefs: Params, state: Tree, e: Vector, x: RegressorRow) -> RegressorRow:
        return self.variance.measured(coefs["D"], state[0], e, x)

    def _spread(self, coefs: Params, state: Tree) -> Vector:
        return jnp.sqrt(self.variance.variances(coefs["D"], state[0]))

    def shock_from(self, coefs: Params, state: Tree, z: Vector) -> Vector:
        latent = self.correlation.shock_from(coefs["R"], state[1], coefs["link"].to_latent(z))
        return self._spread(coefs, state) * coefs["link"].from_latent(latent)

    def innovation_from(self, coefs: Params, state: Tree, e: Vector) -> Vector:
        latent = coefs["link"].to_latent(e / self._spread(coefs, state))
        whitened = self.correlation.innovation_from(coefs["R"], state[1], latent)
        return coefs["link"].from_latent(whitened)

    def covariance(self, coefs: Params, state: Tree) -> Matrix:
        return outer(self._spread(coefs, state)) * self.correlation.covariance(coefs["R"], state[1])

    def components(self, coefs: Params, state: Tree) -> dict[str, Array]:
        return self.variance.components(coefs["D"], state[0])

    def step(self, coefs: Params, state: Tree, e: Vector) -> Tree:
        u = coefs["link"].to_latent(e / self._spread(coefs, state))
        return (
            self.variance.step(coefs["D"], state[0], e),
            self.correlation.step(coefs["R"], state[1], u),
        )

    def expected_step(self, coefs: Params, state: Tree) -> Tree:
        return (
            self.variance.expected_step(coefs["D"], state[0]),
            self.correlation.expected_step(coefs["R"], state[1]),
        )

    def formula_reach(self, coefs: Params, state: Tree, law: Law) -> Reach:
        # Under any other law, the correlations mix its components into each series' shock.
        keeps_margins = isinstance(law.dist, Spherical | Copula)
        is_known = keeps_margins and self.variance.formula_reach(coefs["D"], state[0], law) == "all"
        return "variances" if is_known else "nothing"

    def plug_in_step(self, coefs: Params, state: Tree) -> Tree:
        variances, _ = self.expected_step(coefs, state)
        return variances, self.correlation.plug_in_step(coefs["R"], state[1])

    def scale_state(self, state: Tree) -> Tree:
        return state[0]

    def path_form(self, coefs: Params, state: Tree, sample: Sample) -> PathForm:
        def correlations(states: Tree) -> Part:
            latent = self._latent(coefs, states, sample)[0]
            return Part(self.correlation, coefs["R"], state[1], latent)

        return Cascade(Part(self.variance, coefs["D"], state[0], sample), correlations)

    def log_density(self, coefs: Params, states: Tree, sample: Sample, law: Law) -> Rows:
        (latent, log_slope), own = self._latent(coefs, states[0], sample), coefs["link"].law
        return self.correlation.log_density(coefs["R"], states[1], latent, own) + log_slope

    def latent_form(self, coefs: Params, state: Tree, sample: Sample, law: Law) -> Latent:
        states = self.variance.run(coefs["D"], state[0], sample)[1]
        latent, log_slope = self._latent(coefs, states, sample)
        draws = Part(self.correlation, coefs["R"], state[1], latent)
        return Latent(draws, coefs["link"].law, log_slope)

    def _latent(self, coefs: Params, states: Tree, sample: Sample) -> tuple[Sample, Rows]:
        """From the variances' states: the latent draws, and the rest of each row's log density."""
        spread = jnp.sqrt(self.variance.variance_path(coefs["D"], states, len(sample.e)))
        link, z = coefs["link"], sample.e / spread
        latent = link.to_latent(z)
        rest = link.log_slope(z, latent) + self.variance.measure_density(coefs["D"], states, sample)
        return sample.with_residuals(latent), rest - sum_seen(log(spread), sample.presence)
