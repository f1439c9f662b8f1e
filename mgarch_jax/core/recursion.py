"""The GARCH-type recursion that most models share."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.data import Sample, weighted_mean
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.forms import Amended, Linear, Path, PathForm
from mgarch_jax.core.kernels.linalg import cholesky, diagonal, unvech, vech
from mgarch_jax.core.types import (
    Matrix,
    Params,
    RegressorRow,
    Regressors,
    Rows,
    Scalar,
    Tree,
    Vector,
)
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.core.volatility.implications import Reach

_FEW_LAGS = 8
# Among the coefs: what the regressors add to the level on average.
_USUAL = "usual_exogenous"


class Recursion(Volatility):
    """`level_t = intercept + sum_i impulse_i(e_{t-i}) + sum_j feedback_j(level_{t-j})`.

    The level is `H_t` or a transform of it. `impulse` and `feedback` lead with their lag axis, and
    `feedback` is linear. Entry k of the state is what the past has already added to the level k
    rows ahead, so entry 0 is the current level.
    """

    @property
    def elementwise(self) -> bool:
        """Whether each entry of the level affects only its own future. A subclass may say so."""
        return False

    @property
    def linear(self) -> bool:
        """Whether `shock` ignores the state. A subclass with a `shock` of its own must say so."""
        return True

    @property
    def affine(self) -> bool:
        """Whether `expected_impulse` is affine in the level."""
        return True

    @property
    def can_vanish(self) -> bool:
        """Whether only the likelihood keeps its variances positive."""
        return False

    @property
    def exact_forecasts(self) -> bool:
        return self.affine

    def formula_reach(self, coefs: Params, state: Array, law: Law) -> Reach:
        return "all" if self.is_affine(coefs, state) else "nothing"

    @abstractmethod
    def intercept(self, coefs: Params) -> Array: ...

    @abstractmethod
    def impulse(self, coefs: Params, shock: Tree) -> Array: ...

    @abstractmethod
    def expected_impulse(self, coefs: Params, level: Array) -> Array:
        """The mean of `impulse` given the level."""

    @abstractmethod
    def feedback(self, coefs: Params, level: Array) -> Array: ...

    def shock(self, coefs: Params, state: Array, e: Vector) -> Tree:
        """What `impulse` acts on."""
        return e

    def exogenous(self, coefs: Params, x: RegressorRow) -> Array | None:
        """What the regressors of row t add to its level."""
        return None

    def to_level(self, coefs: Params, covariance: Matrix) -> Array:
        return covariance

    def covariance(self, coefs: Params, state: Array) -> Matrix:
        return state[0]

    def mean_impulse(self, coefs: Params, sample: Sample) -> Array:
        """The sample mean of `impulse`, which stands in for the rows before the first."""
        state = self.to_level(coefs, sample.covariance)[None]
        return sample.mean(
            jax.vmap(lambda e: self.impulse(coefs, self.shock(coefs, state, e)))(sample.e)
        )

    def carried(self, coefs: Params, level: Array) -> Array:
        """What a level adds, in expectation, to all later ones together."""
        return self.expected_impulse(coefs, level).sum(0) + self.feedback(coefs, level).sum(0)

    def amid(self, coefs: Params, x: Regressors, weights: Rows) -> Params:
        extra = jax.vmap(partial(self.exogenous, coefs))(x)
        return coefs if extra is None else {**coefs, _USUAL: weighted_mean(extra, weights)}

    def _usual_intercept(self, coefs: Params) -> Array:
        return self.intercept(coefs) + coefs[_USUAL] if _USUAL in coefs else self.intercept(coefs)

    def long_run_level(self, coefs: Params) -> Array:
        """The fixed point of the expected recursion. It is a mean only under stationarity."""

        def expected(level: Array) -> Array:
            return self._usual_intercept(coefs) + self.carried(coefs, level)

        if self.affine:
            return self._newton(expected, self.intercept(coefs))
        calm = self._calm_level(coefs)
        return lax.fori_loop(0, 12, lambda _, level: self._newton(expected, level), calm)

    def steady_state(self, coefs: Params, level: Array, impulse: Array | None = None) -> Array:
        """The state after a past of one level and one impulse, by default the expected one."""
        impulse = self.expected_impulse(coefs, level) if impulse is None else impulse
        terms = add_lags(impulse, self.feedback(coefs, level))
        return add_lags(still_to_come(terms), self.intercept(coefs)[None])

    def long_run_state(self, coefs: Params) -> Array:
        """At the long-run level or, if there is none, at the level after no shocks."""
        state = self.steady_state(coefs, self.long_run_level(coefs))
        entered = add_lags(state, coefs[_USUAL][None]) if _USUAL in coefs else state
        exists = jnp.isfinite(cholesky(self.covariance(coefs, entered))).all()
        calm = self._calm_level(coefs)
        quiet = jnp.zeros_like(self.expected_impulse(coefs, calm))
        return jnp.where(exists, state, self.steady_state(coefs, calm, quiet))

    def persistence(self, coefs: Params) -> Scalar:
        """The spectral radius of the summed lags: `alpha + beta` for a GARCH."""
        level = self.intercept(coefs) if self.affine else self.long_run_state(coefs)[0]
        carried = partial(self.carried, coefs)
        if self.elementwise:
            return jnp.abs(jax.jvp(carried, (level,), (jnp.ones_like(level),))[1]).max()
        slope = jax.jacfwd(carried)(level).reshape(level.size, level.size)
        return jnp.abs(jnp.linalg.eigvals(slope)).max()

    def memory(self, coefs: Params) -> tuple[Scalar, Scalar]:
        ones = jnp.ones_like(self.intercept(coefs))
        _, shock = jax.jvp(lambda level: self.expected_impulse(coefs, level), (ones,), (ones,))
        return shock.sum(0).mean(), self.feedback(coefs, ones).sum(0).mean()

    def start(self, coefs: Params, sample: Sample) -> Array:
        if sample.init == "unconditional":
            coefs = self.amid(coefs, sample.x, sample.weights)
            return self.steady_state(coefs, self.long_run_level(coefs))
        level = self.to_level(coefs, sample.opening_covariance)
        if sample.init == "backcast":
            return self.steady_state(coefs, level)
        state = self.steady_state(coefs, level, self.mean_impulse(coefs, sample))
        if sample.init != "first":
            return state
        # The first row's regressors are yet to enter.
        extra = self.exogenous(coefs, sample.x[0])
        return jnp.concatenate([(level if extra is None else level - extra)[None], state[1:]])

    def enter(self, coefs: Params, state: Array, x: RegressorRow) -> Array:
        extra = self.exogenous(coefs, x)
        return state if extra is None else add_lags(state, extra[None])

    def step(self, coefs: Params, state: Array, e: Vector) -> Array:
        impulse = self.impulse(coefs, self.shock(coefs, state, e))
        return add_lags(self._carry(coefs, state), self._drive(coefs, impulse))

    def expected_step(self, coefs: Params, state: Array) -> Array:
        impulse = self.expected_impulse(coefs, state[0])
        return add_lags(self._carry(coefs, state), self._drive(coefs, impulse))

    def path_form(self, coefs: Params, state: Array, sample: Sample) -> PathForm:
        def push(row: tuple[Vector, RegressorRow]) -> Array:
            # By linearity, a step is a step from an empty state plus what the state carries.
            empty = jnp.zeros_like(state)
            impulse = self.impulse(coefs, self.shock(coefs, empty, row[0]))
            driven = _pad_lags(self._drive(coefs, impulse), len(state))
            entered = self.enter(coefs, empty, row[1])
            return driven if entered is empty else driven + self._carry(coefs, entered)

        def mended(last: Array, states: Array) -> Path:
            # Nothing keeps a row of padding positive, and a weight of zero does not stop its NaN.
            variances = diagonal(self.covariances(coefs, lax.stop_gradient(states), len(states)))
            is_lost = (sample.weights == 0) & ~(variances > 0).all(1)
            usual = self.to_level(coefs, jnp.eye(variances.shape[1], dtype=variances.dtype))
            levels = jax.vmap(jnp.where, (0, None, 0))(is_lost, usual, states[:, 0])
            return last, states.at[:, 0].set(levels)

        form = super().path_form(coefs, state, sample)
        if self.linear and sample.presence is None:
            linear = Linear(self._carry, coefs, state, (sample.e, sample.x), push, self.elementwise)
            form = self._entered(linear, coefs, sample)
        return Amended(form, mended) if self.can_vanish else form

    def vec_form(self, coefs: Params) -> Params:
        """The `VEC` parameters of a recursion that is linear in `e e'` and in `H`."""

        def as_vech(levels: Array) -> Array:
            return vech(self.covariances(coefs, levels[:, None], len(levels)))

        def matrices(term: Callable[[Params, Array], Array]) -> Array:
            return jax.jacfwd(lambda h: as_vech(term(coefs, self.to_level(coefs, unvech(h)))))(
                omega
            )

        omega = as_vech(self.intercept(coefs)[None])[0]
        return {"omega": omega, "A": matrices(self.expected_impulse), "B": matrices(self.feedback)}

    def _calm_level(self, coefs: Params) -> Array:
        intercept = self._usual_intercept(coefs)
        return self._newton(lambda level: intercept + self.feedback(coefs, level).sum(0), intercept)

    def _newton(self, update: Callable[[Array], Array], level: Array) -> Array:
        """One Newton step to the fixed point of `update`: all the way, if that is affine."""
        if self.elementwise:
            value, slope = jax.jvp(update, (level,), (jnp.ones_like(level),))
            return jnp.where(slope < 1, level + (value - level) / (1 - slope), jnp.nan)
        slope = jax.jacfwd(update)(level).reshape(level.size, level.size)
        gap = jnp.eye(level.size, dtype=level.dtype) - slope
        return level + jnp.linalg.solve(gap, (update(level) - level).ravel()).reshape(level.shape)

    def _carry(self, coefs: Params, state: Array) -> Array:
        return _pad_lags(add_lags(state[1:], self.feedback(coefs, state[0])), len(state))

    def _drive(self, coefs: Params, impulse: Array) -> Array:
        return add_lags(impulse, self.intercept(coefs)[None])


def still_to_come(terms: Array) -> Array:
    """For each lag, the sum of its own term and all later ones."""
    if len(terms) > _FEW_LAGS:
        return lax.cumsum(terms, reverse=True)
    return jnp.stack([terms[lag:].sum(0) for lag in range(len(terms))])


def _pad_lags(terms: Array, count: int) -> Array:
    if len(terms) == count:
        return terms
    return jnp.concatenate([terms, jnp.zeros((count - len(terms), *terms.shape[1:]), terms.dtype)])


def add_lags(first: Array, second: Array) -> Array:
    count = max(len(first), len(second), 1)
    if not len(first) or not len(second):
        return _pad_lags(first if len(first) else second, count)
    return _pad_lags(first, count) + _pad_lags(second, count)
