"""The recursion for `Q_t` in the DCC family, on standardised residuals `u`."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mgarch_jax.core import device
from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale, columns_of
from mgarch_jax.core.distribution import Law, Spherical
from mgarch_jax.core.gaps import Seen, given_seen, sum_seen
from mgarch_jax.core.kernels import neighbours
from mgarch_jax.core.kernels.blocks import blockwise
from mgarch_jax.core.kernels.linalg import diagonal, outer, to_correlation
from mgarch_jax.core.kernels.low_rank import Smoothing
from mgarch_jax.core.kernels.special import log
from mgarch_jax.core.recursion import Recursion, add_lags
from mgarch_jax.core.stage import Guess
from mgarch_jax.core.types import Matrix, Panel, Params, RegressorRow, Rows, Tree, Vector
from mgarch_jax.models.distributions import tail_weight
from mgarch_jax.models.joint import BARRIER_PHASES
from mgarch_jax.models.multivariate import hadamard
from mgarch_jax.models.multivariate.asymmetry import mean_falls, unseen_falls
from mgarch_jax.models.multivariate.correlation_targets import (
    Shrinkage,
    Target,
    before_shifts,
    shifted,
    target_correlation,
)
from mgarch_jax.models.multivariate.hadamard import Form
from mgarch_jax.models.starts import lag_guesses

# From about here, factorising every row's matrix costs more than Woodbury's identity.
_MANY_SERIES = 200


class DynamicCorrelation(Recursion):
    """See `DCC`, which may declare `S` in place of the target."""

    p: int = eqx.field(static=True)
    q: int = eqx.field(static=True)
    a: Form = eqx.field(static=True)
    b: Form = eqx.field(static=True)
    corrected: bool = eqx.field(static=True)
    asymmetric: bool = eqx.field(static=True)
    shrinkage: Shrinkage = eqx.field(static=True)
    target: Target = eqx.field(static=True)
    regressors: tuple[int, ...] = eqx.field(static=True)
    pairwise: bool = eqx.field(static=True)

    @property
    def elementwise(self) -> bool:
        return True

    @property
    def linear(self) -> bool:
        return not self.corrected

    @property
    def exact_forecasts(self) -> bool:
        return False

    @property
    def _is_scalar(self) -> bool:
        return self.a == self.b == "scalar"

    @property
    def is_smoothing(self) -> bool:
        """Whether it is scalar, with one lag of each kind and no regressors."""
        return self._is_scalar and self.p == self.q == 1 and not self.regressors

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        hadamard.declare(space, (self.a, self.b), (self.p, self.q), len(scale.y), stationary=True)
        if self.asymmetric:
            space.above("g", (self.p,))
        if self.regressors:
            unit = 1 / scale.x[np.array(self.regressors)]
            space.real("theta", unit.shape, unit=unit)

    def columns(self, k: int) -> tuple[int, ...]:
        return self.regressors

    def _shift(self, params: Params, x: Array) -> Array:
        return x[..., np.array(self.regressors)] @ params["theta"]

    def exogenous(self, coefs: Params, x: RegressorRow) -> Array | None:
        if "theta" not in coefs:
            return None
        change = shifted(coefs["S"], self._shift(coefs, x)) - coefs["S"]
        return (1 - coefs["A"].sum(0) - coefs["B"].sum(0)) * change

    def guesses(self, sample: Sample) -> list[Guess]:
        n = sample.e.shape[1]
        # A likelihood over more series favours a smaller reaction, and in the end a shorter memory.
        width = min(n, 10) if self.pairwise else n
        shock, gap = (
            min(0.03, max(0.08 / width, 0.0017)),
            min(0.01 * max(1, width / 60) ** 1.5, 0.1),
        )
        starts = ((shock, 1 - gap - shock), (2 * shock, 0.6), (2 * shock, 0.95 - 2 * shock))
        opening = BARRIER_PHASES if self.asymmetric or not self._is_scalar else ()
        forms = (self.a, self.b)

        def build(a: np.ndarray, b: np.ndarray) -> Params:
            a = a if self.q else a / 5
            return {**hadamard.guess(forms, (a, b), n), "g": a / 10, "theta": 0.0}

        return lag_guesses(build, (self.p, self.q), hadamard.ranks(forms), starts, opening)

    def targets(self, params: Params, sample: Sample, law: Law) -> Params:
        moments = sample
        if self.corrected:
            moments = sample.with_residuals(self._rescaled(self._weights(params), None, sample))
        targets = {"S": target_correlation(moments, self.target, self.shrinkage)}
        if self.regressors:
            targets["S"] = before_shifts(targets["S"], self._shift(params, sample.x), sample)
        if self.asymmetric:
            targets["Nbar"] = sample.with_residuals(jnp.minimum(sample.e, 0)).covariance
        return targets

    def _weights(self, params: Params) -> Params:
        return hadamard.weights(params, (self.a, self.b))

    def prepare(self, params: Params, law: Law) -> Params:
        coefs = {**self._weights(params), "S": params["S"], "tail": tail_weight(law)}
        if self.asymmetric:
            coefs |= {"G": params["g"][:, None, None], "Nbar": params["Nbar"]}
        return coefs | ({"theta": params["theta"]} if self.regressors else {})

    def select_series(self, coefs: Params, index: Array) -> Params:
        return {name: hadamard.select_series(value, index) for name, value in coefs.items()}

    def slack(self, coefs: Params) -> Matrix | None:
        return self.intercept(coefs) if self.asymmetric or not self._is_scalar else None

    def intercept(self, coefs: Params) -> Array:
        return coefs["S"] - self.carried(coefs, coefs["S"])

    def shock(self, coefs: Params, state: Array, e: Vector) -> Vector:
        return e * jnp.sqrt(diagonal(state[0])) if self.corrected else e

    def _square(self, shock: Vector) -> Array:
        return outer(shock)

    def impulse(self, coefs: Params, shock: Vector) -> Array:
        impulse = coefs["A"] * self._square(shock)[None]
        return (
            impulse + coefs["G"] * self._square(jnp.minimum(shock, 0))[None]
            if self.asymmetric
            else impulse
        )

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        impulse = coefs["A"] * level[None]
        return impulse + coefs["G"] * coefs["Nbar"][None] if self.asymmetric else impulse

    def feedback(self, coefs: Params, level: Array) -> Array:
        return coefs["B"] * level[None]

    def covariance(self, coefs: Params, state: Array) -> Matrix:
        return to_correlation(state[0])

    def start(self, coefs: Params, sample: Sample) -> Array:
        return self.long_run_state(coefs)

    def long_run_state(self, coefs: Params) -> Array:
        return self.steady_state(coefs, coefs["S"])

    def plug_in_step(self, coefs: Params, state: Array) -> Array:
        # Engle and Sheppard (2001): treat R as if it followed the recursion for Q.
        return super().expected_step(coefs, state.at[0].set(to_correlation(state[0])))

    def expected_step(self, coefs: Params, state: Array) -> Array:
        correlation = self.covariance(coefs, state)
        scale = self.shock(coefs, state, jnp.ones_like(correlation[0]))
        impulse = coefs["A"] * (correlation * outer(scale))[None]
        if self.asymmetric:
            # Falls come together more often while the correlation is high, which `Nbar` ignores.
            impulse += coefs["G"] * mean_falls(correlation)[None]
        return add_lags(self._carry(coefs, state), self._drive(coefs, impulse))

    def partial_step(self, coefs: Params, state: Array, e: Vector, seen: Seen) -> Array:
        e, unsure = given_seen(self.covariance(coefs, state), e, seen, coefs["tail"])
        scale = self.shock(coefs, state, jnp.ones_like(e))
        extra = coefs["A"] * (unsure * outer(scale))[None]
        if self.asymmetric:
            extra += coefs["G"] * unseen_falls(e, unsure, seen)[None]
        return self.step(coefs, state, e).at[: self.p].add(extra)

    def run(self, coefs: Params, state: Array, sample: Sample) -> tuple[Array, Array]:
        if not self.corrected or sample.presence is not None:
            return super().run(coefs, state, sample)
        # Given its diagonal, which each series settles alone, the corrected recursion is linear.
        rescaled = self._rescaled(coefs, state, sample)
        return replace(self, corrected=False).run(coefs, state, sample.with_residuals(rescaled))

    def log_density(self, coefs: Params, states: Array, sample: Sample, law: Law) -> Rows:
        # u given R is u sqrt(diag Q) given Q, which saves forming R.
        squares, presence = diagonal(states[:, 0]), sample.presence
        rows = law.log_likelihood(sample.e * jnp.sqrt(squares), states[:, 0], presence)
        return rows + sum_seen(log(squares), presence) / 2

    def loglik(self, coefs: Params, state: Array, sample: Sample, law: Law) -> Rows:
        is_plain = isinstance(law.dist, Spherical) and sample.presence is None
        is_wide = sample.e.shape[1] >= _MANY_SERIES and not device.is_accelerator()
        if self.is_smoothing and is_plain and is_wide and sample.e.dtype == np.float64:
            return _wide_loglik(self, coefs, state, sample, law)
        return super().loglik(coefs, state, sample, law)

    def neighbours_loglik(self, coefs: Params, sample: Sample, law: Law) -> Rows:
        """The sum over pairs of neighbours, with no gaps or regressors."""
        u = self._rescaled(coefs, None, sample) if self.corrected else sample.e
        coefs = {name: neighbours.band(coefs[name]) for name in coefs.keys() - {"tail"}}
        process = _Band(**{**vars(self), "corrected": False})

        def one_block(state: Array, rows: tuple[Sample, Panel]) -> tuple[Array, Rows]:
            assert isinstance(law.dist, Spherical)
            state, states = process.run(coefs, state, rows[0])
            distance, log_det = neighbours.mahalanobis(states[:, 0], rows[1])
            return state, (law.dist.log_radial(law.params, distance, 2) - log_det / 2).sum(1)

        rows = sample.with_residuals(u), sample.e
        return blockwise(one_block, process.long_run_state(coefs), rows, len(coefs["S"]))

    def smoothing(self, coefs: Params, state: Array, sample: Sample) -> Smoothing:
        """The recursion of a scalar model with one lag of each kind."""
        u = self._rescaled(coefs, state, sample) if self.corrected else sample.e
        shocks = [jnp.sqrt(coefs["A"][0]) * u]
        if self.asymmetric:
            shocks.append(jnp.sqrt(coefs["G"][0]) * jnp.minimum(u, 0))
        return Smoothing(state[0], self.intercept(coefs), coefs["B"].sum(), jnp.stack(shocks, 1))

    def _rescaled(self, coefs: Params, state: Array | None, sample: Sample) -> Panel:
        """`u_t sqrt(diag Q_t)`, from the recursion run on each series by itself."""

        def one_series(index: Array) -> Rows:
            own = self.select_series({"A": coefs["A"], "B": coefs["B"]}, index)
            own["S"], own["tail"] = jnp.ones((1, 1), sample.e.dtype), 0.0
            first = (
                self.long_run_state(own) if state is None else hadamard.select_series(state, index)
            )
            _, states = Recursion.run(self, own, first, columns_of(sample, index))
            return states[:, 0, 0, 0]

        squares = jax.vmap(one_series, out_axes=1)(jnp.arange(sample.e.shape[1])[:, None])
        return sample.e * jnp.sqrt(squares)


class _Band(DynamicCorrelation):
    """The same recursion, for only those entries that pairs of neighbours need."""

    def _square(self, shock: Vector) -> Array:
        return neighbours.outer(shock)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _wide_loglik(
    process: DynamicCorrelation, coefs: Params, state: Array, sample: Sample, law: Law
) -> Rows:
    assert isinstance(law.dist, Spherical)
    smoothing = process.smoothing(coefs, state, sample)
    squares = smoothing.diagonals()
    distance, log_det = smoothing.mahalanobis(sample.e * jnp.sqrt(squares))
    log_det -= log(squares).sum(1)
    rows = law.dist.log_radial(law.params, distance, squares.shape[1]) - log_det / 2
    row_by_row = partial(Recursion.loglik, process, coefs, state, sample, law)
    return lax.cond(jnp.isfinite(rows).all(), lambda: rows, row_by_row)


@_wide_loglik.defjvp
def _wide_loglik_jvp(process: DynamicCorrelation, primals: Tree, tangents: Tree) -> Tree:
    # The eigenvalues start out equal, and there the eigenvectors have no derivative.
    return jax.jvp(partial(Recursion.loglik, process), primals, tangents)


class Equicorrelation(DynamicCorrelation):
    """Every pair has the mean of the correlations that `Q_t` implies."""

    def loglik(self, coefs: Params, state: Array, sample: Sample, law: Law) -> Rows:
        return Recursion.loglik(self, coefs, state, sample, law)

    def _shared(self, level: Array) -> Array:
        n, unit = level.shape[-1], lax.rsqrt(diagonal(level))
        return ((level * outer(unit)).sum((-2, -1)) - n) / (n * (n - 1))

    def covariance(self, coefs: Params, state: Array) -> Matrix:
        return jnp.where(np.eye(state.shape[-1], dtype=bool), 1, self._shared(state[0]))

    def plug_in_step(self, coefs: Params, state: Array) -> Array:
        gap = self.covariance(coefs, state) - to_correlation(state[0])
        return super().plug_in_step(coefs, state).at[: self.p].add(coefs["A"] * gap[None])

    def log_density(self, coefs: Params, states: Array, sample: Sample, law: Law) -> Rows:
        u, n, rho = sample.e, sample.e.shape[1], self._shared(states[:, 0])
        if not isinstance(law.dist, Spherical):
            return law.log_likelihood(u, self.covariances(coefs, states, len(u)))
        common = 1 + (n - 1) * rho
        distance = ((u**2).sum(1) - rho * u.sum(1) ** 2 / common) / (1 - rho)
        log_det = (n - 1) * log(1 - rho) + log(common)
        return law.dist.log_radial(law.params, distance, n) - log_det / 2
