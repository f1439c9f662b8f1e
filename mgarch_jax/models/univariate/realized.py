"""Realized GARCH: a variance that follows a realized measure, and a law for that measure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.constraints.stable import stable_lags
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import check_count, check_lags
from mgarch_jax.core.forms import Amended, Part, Path, PathForm
from mgarch_jax.core.kernels.special import log
from mgarch_jax.core.recursion import add_lags
from mgarch_jax.core.stage import Guess
from mgarch_jax.core.types import Matrix, Params, RegressorRow, Rows, Scalar, Vector, option
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.core.volatility.implications import Reach
from mgarch_jax.models.distributions import Normal
from mgarch_jax.models.starts import lag_guesses, lag_restarts
from mgarch_jax.models.univariate.base import Univariate, check_one_series

_STARTS = ((0.4, 0.55), (0.1, 0.88), (0.6, 0.2))
_RESTARTS = ((0.02, 0.975), (0.3, -0.3))
_LONG_RUN_STEPS = 5000


class _LogVariance(Univariate):
    """The linear recursion for `log h`. Its shock is `log x`."""

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        raise NotImplementedError

    def impulse(self, coefs: Params, shock: Vector) -> Array:
        return coefs["gamma"] * shock

    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        return coefs["gamma"] * (coefs["xi"] + coefs["phi"] * level)

    def mean_impulse(self, coefs: Params, sample: Sample) -> Array:
        return coefs["gamma"] * sample.mean(log(sample.x[:, 0]))

    def to_level(self, coefs: Params, covariance: Matrix) -> Array:
        return jnp.log(covariance[0, 0])

    def covariance(self, coefs: Params, state: Array) -> Matrix:
        return jnp.exp(state[0]).reshape(1, 1)


class _State(NamedTuple):
    """In a forecast, `levels` is an expectation, and `spread` is `log E h - E log h`."""

    levels: Array
    measure: Scalar  # zero until it is known
    spread: Scalar
    echo: Array  # what a surprise in the first unknown measure has become
    is_fresh: Scalar  # one until a step has been forecast

    @staticmethod
    def at(levels: Array) -> "_State":
        zero = jnp.zeros((), levels.dtype)
        return _State(levels, zero, zero, jnp.zeros_like(levels), zero + 1)


class RealizedGARCH(Volatility):
    """`log h_t = omega + sum gamma_i log x_{t-i} + sum beta_j log h_{t-j}`, for a realized `x`.

    `log x_t = xi + phi log h_t + tau_1 z_t + tau_2 (z_t^2 - 1) + u_t`, with `u_t` normal of
    variance `var_u` (Hansen, Huang and Shek 2012). The log-likelihood is that of the returns and
    of `log x` together. `measure` is the column of `x` that holds each row's own measure, which
    only later rows' variances read. Stationarity is reported, not imposed.
    """

    p: int = option(1)
    q: int = option(1)
    measure: int = option(0, kw_only=True)

    def __check_init__(self) -> None:
        check_lags("p", self.p, 1)
        check_lags("q", self.q)
        check_count("measure", self.measure)

    @property
    def _level(self) -> _LogVariance:
        return _LogVariance(self.p, self.q)

    @property
    def measure_columns(self) -> tuple[int, ...]:
        return (self.measure,)

    @property
    def exact_forecasts(self) -> bool:
        return True

    def formula_reach(self, coefs: Params, state: _State, law: Law) -> Reach:
        return "all" if isinstance(law.dist, Normal) else "nothing"

    def columns(self, k: int) -> tuple[int, ...]:
        return self.measure_columns

    def check(self, model: Any, n: int) -> None:
        check_one_series(self, n)

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        usual, usual_measure = 2 * jnp.log(scale.y[0]), jnp.log(scale.x[self.measure])
        gamma, beta = space.real("gamma", (self.p,)), stable_lags(space, "beta", (self.q,))
        space.real("omega", origin=(1 - beta.sum()) * usual - gamma.sum() * usual_measure)
        space.real("xi", origin=usual_measure - space.real("phi") * usual)
        space.real("tau", (2,))
        space.above("var_u", strict=True)

    def _builder(self, sample: Sample) -> Any:
        logs, usual = log(sample.x[:, self.measure]), jnp.log(sample.covariance[0, 0])
        centre = sample.mean(logs)
        rest = {"xi": centre - usual, "phi": 1.0, "tau": np.zeros(2)}
        rest["var_u"] = sample.mean((logs - centre) ** 2) / 2

        def build(gamma: np.ndarray, beta: np.ndarray) -> Params:
            omega = float(1 - beta.sum()) * usual - float(gamma.sum()) * centre
            return {"omega": omega, "gamma": gamma, "beta": beta, **rest}

        return build

    def guesses(self, sample: Sample) -> list[Guess]:
        ranks = {"gamma": 1}, {"beta": 1}
        return lag_guesses(self._builder(sample), (self.p, self.q), ranks, _STARTS)

    def restarts(self, sample: Sample) -> Params | None:
        return lag_restarts(self._builder(sample), (self.p, self.q), _RESTARTS)

    def prepare(self, params: Params, law: Law) -> Params:
        return {**params, "has_mean": self.variance_has_mean(params, law)}

    def variance_has_mean(self, coefs: Params, law: Law) -> Array:
        return jnp.array(isinstance(law.dist, Normal))

    def persistence(self, coefs: Params) -> Scalar:
        return self._level.persistence(coefs)

    def start(self, coefs: Params, sample: Sample) -> _State:
        own = Sample(sample.e, sample.x[:, self.measure, None], sample.weights, init=sample.init)
        return _State.at(self._level.start(coefs, own))

    def long_run_state(self, coefs: Params) -> _State:
        state = _State.at(self._level.long_run_state(coefs))
        far = lax.scan(
            lambda s, _: (self.expected_step(coefs, s), None), state, length=_LONG_RUN_STEPS
        )[0]
        return state._replace(spread=jnp.where(self.persistence(coefs) < 1, far.spread, 0))

    def enter(self, coefs: Params, state: _State, x: RegressorRow) -> _State:
        return state._replace(measure=jnp.where(jnp.isnan(x[self.measure]), 0, x[self.measure]))

    def covariance(self, coefs: Params, state: _State) -> Matrix:
        return jnp.exp(state.levels[0] + state.spread).reshape(1, 1)

    def _expected_log_measure(self, coefs: Params, state: _State, e: Vector) -> Scalar:
        level = state.levels[0] + state.spread
        z = e[0] * jnp.exp(-level / 2)
        return coefs["xi"] + coefs["phi"] * level + coefs["tau"] @ jnp.stack([z, z**2 - 1])

    def step(self, coefs: Params, state: _State, e: Vector) -> _State:
        is_known = state.measure != 0
        seen = jnp.log(jnp.where(is_known, state.measure, 1))
        shock = jnp.where(is_known, seen, self._expected_log_measure(coefs, state, e))
        return _State.at(self._level.step(coefs, state.levels, shock[None]))

    def plug_in_step(self, coefs: Params, state: _State) -> _State:
        return _State.at(self._level.expected_step(coefs, state.levels))

    def expected_step(self, coefs: Params, state: _State) -> _State:
        levels, echo = jax.jvp(
            lambda levels: self._level.expected_step(coefs, levels), (state.levels,), (state.echo,)
        )
        echo = add_lags(echo, state.is_fresh * coefs["gamma"])
        # The log of `E exp(echo * surprise)`, for normal z and u.
        sign, size = echo[0] * coefs["tau"]
        by_z = sign**2 / (2 - 4 * size) - size - jnp.log1p(-2 * size) / 2
        added = jnp.where(size < 0.5, by_z, jnp.inf) + echo[0] ** 2 * coefs["var_u"] / 2
        spread, zero = state.spread + jnp.where(coefs["has_mean"], added, 0), 0 * state.is_fresh
        return _State(levels, zero, spread, echo, zero)

    def measured(self, coefs: Params, state: _State, e: Vector, x: RegressorRow) -> RegressorRow:
        noise = jnp.sqrt(coefs["var_u"]) * x[self.measure]
        return x.at[self.measure].set(jnp.exp(self._expected_log_measure(coefs, state, e) + noise))

    def measure_density(self, coefs: Params, states: _State, sample: Sample) -> Rows:
        expected = jax.vmap(self._expected_log_measure, (None, 0, 0))(coefs, states, sample.e)
        u = log(sample.x[:, self.measure]) - expected
        return -(u**2 / coefs["var_u"] + jnp.log(2 * jnp.pi * coefs["var_u"])) / 2

    def path_form(self, coefs: Params, state: _State, sample: Sample) -> PathForm:
        def whole(last: Array, levels: Array) -> Path:
            states = jax.vmap(_State.at)(levels)
            return _State.at(last), states._replace(spread=states.spread.at[0].set(state.spread))

        logs = sample.with_residuals(log(sample.x[:, self.measure, None]))
        return Amended(Part(self._level, coefs, state.levels, logs), whole)
