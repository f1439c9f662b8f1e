"""GARCH-MIDAS: a slow variable sets the level around which a short-run variance moves."""

from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import check_count
from mgarch_jax.core.forms import Amended, Part, PathForm
from mgarch_jax.core.stage import Guess
from mgarch_jax.core.types import Matrix, Params, RegressorRow, Rows, Scalar, Vector, option
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.starts import RESTARTS, STARTS
from mgarch_jax.models.univariate.asymmetric import GJR
from mgarch_jax.models.univariate.base import check_one_series

_SHORT_RUN = GJR()
_STEEPEST = 300
# Where restarts lie: the effect on `log tau` of a typical move, and `w2`.
_EFFECTS, _SLOPES = (0.4, -0.4), (1.05, 6.0, 60.0)


class _State(NamedTuple):
    short_run: Array
    tau: Scalar


class GARCHMIDAS(Volatility):
    """`h_t = tau_t g_t`, with `log tau_t = m + theta sum_k w_k X_k` over `lags` finished periods.

    Engle, Ghysels and Sohn (2013). The weights sum to one, in proportion to
    `(1 - k / (lags + 1))^(w2 - 1)`, and `g` is a GJR of unit mean on `e / sqrt(tau)`.

    Give the slow variable `X` as `x`, a dated series with a value for each period; of several,
    this model reads number `variable`. The pure functions take its lags for each row, newest first,
    in the `lags` columns from `variable * lags` on.
    """

    lags: int = option(12)
    variable: int = option(0, kw_only=True)

    def __check_init__(self) -> None:
        check_count("lags", self.lags, 2)
        check_count("variable", self.variable)

    @property
    def period_columns(self) -> tuple[range, ...]:
        return (range(self.variable * self.lags, (self.variable + 1) * self.lags),)

    @property
    def exact_forecasts(self) -> bool:
        return True

    def columns(self, k: int) -> tuple[int, ...]:
        return self.unforeseen_columns

    def check(self, model: Any, n: int) -> None:
        check_one_series(self, n)

    def _read(self, x: Array) -> Array:
        return x[..., self.variable * self.lags :][..., : self.lags]

    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        _SHORT_RUN.declare_dynamics(space, law)
        space.real("m", origin=2 * jnp.log(scale.y[0]))
        space.real("theta", unit=1 / self._read(scale.x).mean())
        space.mapped("w2", (), jnp.exp, jnp.log, (0.0, np.log(_STEEPEST)))

    def _start(self, sample: Sample, shock: Any, memory: Any, effect: Any, slope: Any) -> Params:
        slow = self._read(sample.x)[:, 0]
        centre = sample.mean(slow)
        theta = jnp.asarray(effect, slow.dtype) / jnp.sqrt(sample.mean((slow - centre) ** 2))
        return {
            **{"alpha": 0.6 * shock, "gamma": 0.8 * shock, "beta": memory, "w2": slope},
            **{"m": jnp.log(sample.covariance[0, 0]) - theta * centre, "theta": theta},
        }

    def guesses(self, sample: Sample) -> list[Guess]:
        return [Guess(self._start(sample, *sums, 0.05, 3.0)) for sums in STARTS]

    def restarts(self, sample: Sample) -> Params | None:
        rows = product((STARTS[0], RESTARTS[1]), _EFFECTS, _SLOPES)
        return self._start(sample, *np.array([(*sums, *rest) for sums, *rest in rows]).T)

    def prepare(self, params: Params, law: Law) -> Params:
        coefs = _SHORT_RUN.prepare(params, law)
        ages = np.log1p(-np.arange(1, self.lags + 1) / (self.lags + 1)).astype(law.dtype)
        weights = jax.nn.softmax((params["w2"] - 1) * ages)
        omega = 1 - coefs["mean_alpha"].sum() - coefs["beta"].sum()
        return {**coefs, "omega": omega, "weights": weights}

    def _tau(self, coefs: Params, x: Array) -> Array:
        return jnp.exp(coefs["m"] + coefs["theta"] * (self._read(x) @ coefs["weights"]))

    def _deflated(self, coefs: Params, sample: Sample) -> tuple[Rows, Sample]:
        tau = self._tau(coefs, sample.x)
        return tau, sample.with_residuals(sample.e / jnp.sqrt(tau)[:, None])

    def persistence(self, coefs: Params) -> Scalar:
        return _SHORT_RUN.persistence(coefs)

    def start(self, coefs: Params, sample: Sample) -> _State:
        tau, deflated = self._deflated(coefs, sample)
        return _State(_SHORT_RUN.start(coefs, deflated), tau[0])

    def long_run_state(self, coefs: Params) -> _State:
        return _State(jnp.ones_like(coefs["beta"]), jnp.exp(coefs["m"]))

    def enter(self, coefs: Params, state: _State, x: RegressorRow) -> _State:
        """Where the slow variable is not known yet, `tau` stays as it is."""
        tau = self._tau(coefs, jnp.where(jnp.isnan(x), 0, x))
        return state._replace(tau=jnp.where(jnp.isnan(self._read(x)).any(), state.tau, tau))

    def covariance(self, coefs: Params, state: _State) -> Matrix:
        return state.tau * _SHORT_RUN.covariance(coefs, state.short_run)

    def components(self, coefs: Params, state: _State) -> dict[str, Array]:
        return {"long_run": state.tau[None], "short_run": state.short_run}

    def step(self, coefs: Params, state: _State, e: Vector) -> _State:
        return _State(_SHORT_RUN.step(coefs, state.short_run, e / jnp.sqrt(state.tau)), state.tau)

    def expected_step(self, coefs: Params, state: _State) -> _State:
        return _State(_SHORT_RUN.expected_step(coefs, state.short_run), state.tau)

    def path_form(self, coefs: Params, state: _State, sample: Sample) -> PathForm:
        tau, deflated = self._deflated(coefs, sample)
        short_run = Part(_SHORT_RUN, coefs, state.short_run, deflated)
        return Amended(short_run, lambda last, each: (_State(last, tau[-1]), _State(each, tau)))
