"""The interface of a volatility process."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from mgarch_jax.core import layouts
from mgarch_jax.core.data import Sample, Scale
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.linalg import cholesky
from mgarch_jax.core.scan import blockwise, nonlinear_scan
from mgarch_jax.core.space import Space
from mgarch_jax.core.stage import Guess, Stage
from mgarch_jax.core.trees import Path
from mgarch_jax.core.types import (
    Matrices,
    Matrix,
    Params,
    RegressorRow,
    Rows,
    Scalar,
    Shape,
    Tree,
    Vector,
)


class Volatility(eqx.Module):
    """A recursion for `H_t`. Its state before row t holds all that `H_t` depends on.

    A subclass gives `declare`, `guesses`, `start`, `step` and `covariance`, and `expected_step` for
    forecasts beyond one row. The rest has defaults. `coefs` is whatever `prepare` returns.
    """

    # For labels: a parameter's trailing axes, "s" for series, "x" for regressors, "#" for a count.
    axes: ClassVar[dict[str, str]] = {}

    @property
    def methods(self) -> tuple[str, ...]:
        """The estimators that it offers. The first is the default."""
        return ("qmle",)

    @property
    def exact_forecasts(self) -> bool:
        """Whether `expected_step` gives `E[H]` exactly."""
        return False

    @property
    def may_be_noninvertible(self) -> bool:
        """Whether `invertibility` has anything to report."""
        return False

    @property
    def needs_full_rank(self) -> bool:
        """Whether estimation needs an invertible sample covariance."""
        return True

    def check(self, model: Any, n: int) -> None:
        """Raise an `InputError` if it cannot serve `n` series within `model`."""

    def columns(self, k: int) -> tuple[int, ...]:
        """Which of `k` regressors it reads."""
        return ()

    @abstractmethod
    def declare(self, space: Space, scale: Scale, law: Law) -> None:
        """State the parameters and their constraints."""

    @abstractmethod
    def guesses(self, sample: Sample) -> list[Guess]:
        """Where the solver may start, most promising first."""

    def prepare(self, params: Params, law: Law) -> Params:
        """The parameters, with any constants of the recursion that follow from them."""
        return params

    @abstractmethod
    def start(self, coefs: Params, sample: Sample) -> Tree:
        """The state before the first row, under `sample.init`."""

    def long_run_state(self, coefs: Params) -> Tree:
        """Where a simulation starts if it is given no state."""
        raise InputError(f"{self} has no long-run state to start from. Pass state= from a filter.")

    def enter(self, coefs: Params, state: Tree, x: RegressorRow) -> Tree:
        """Let the regressors of row t into the state, before `H_t` is read."""
        return state

    @abstractmethod
    def covariance(self, coefs: Params, state: Tree) -> Matrix: ...

    def components(self, coefs: Params, state: Tree) -> dict[str, Array]:
        """Named parts of the covariance that are worth reporting."""
        return {}

    def root(self, coefs: Params, state: Tree) -> Matrix:
        """The matrix that takes `z_t` to `e_t`."""
        return cholesky(self.covariance(coefs, state))

    @abstractmethod
    def step(self, coefs: Params, state: Tree, e: Vector) -> Tree:
        """The state after a shock `e`."""

    def expected_step(self, coefs: Params, state: Tree) -> Tree:
        """The state after a shock that is not known yet."""
        raise InputError(f"{self} gives no expected_step, so it can forecast only one row ahead.")

    def run(self, coefs: Params, state: Tree, sample: Sample) -> tuple[Tree, Tree]:
        """The last state, and the state from which each row's covariance is read."""

        def step(coefs: Params, state: Tree, row: tuple[Vector, RegressorRow]) -> Tree:
            return self.step(coefs, self.enter(coefs, state, row[1]), row[0])

        last, states = nonlinear_scan(step, coefs, state, (sample.e, sample.x))
        return last, jax.vmap(self.enter, (None, 0, 0))(coefs, states, sample.x)

    def covariances(self, coefs: Params, states: Tree, length: int) -> Matrices:
        return jax.vmap(lambda state: self.covariance(coefs, state), axis_size=length)(states)

    def log_density(self, coefs: Params, states: Tree, sample: Sample, law: Law) -> Rows:
        """Each row's log density given the states from `run`. Override it to use structure."""
        return law.log_likelihood(sample.e, self.covariances(coefs, states, len(sample.e)))

    def loglik(self, coefs: Params, state: Tree, sample: Sample, law: Law) -> Rows:
        """Each row's log density, in memory that does not grow as `T N^2`."""

        def one_block(state: Tree, block: Sample) -> tuple[Tree, Rows]:
            state, states = self.run(coefs, state, block)
            return state, self.log_density(coefs, states, block, law)

        return blockwise(one_block, state, sample, sample.e.shape[1] ** 2)

    def targets(self, params: Params, sample: Sample, law: Law) -> Params:
        """The parameters that are sample moments. They may depend on the others."""
        return {}

    def target_layout(self, path: Path, shape: Shape) -> layouts.Layout:
        """Which entries of a target are distinct. A square one is taken to be symmetric."""
        is_square = len(shape) == 2 and shape[0] == shape[1]
        return layouts.symmetric(shape[0]) if is_square else layouts.as_layout(shape)

    def count_targets(self, distinct: dict[Path, int], n: int) -> int:
        """How many moments the targets cost, given the number of distinct entries in each."""
        return sum(distinct.values())

    def scale_process(self, coefs: Params) -> tuple["Volatility", Params]:
        """The part that sets the size of the shocks, and so decides stationarity and moments."""
        return self, coefs

    def persistence(self, coefs: Params) -> Scalar:
        """The slowest rate at which a shock fades from the forecasts."""
        process, own = self.scale_process(coefs)
        if process is not self:
            return process.persistence(own)
        state, unravel = ravel_pytree(self.long_run_state(coefs))
        if not state.size:
            return jnp.zeros(())
        slope = jax.jacfwd(lambda s: ravel_pytree(self.expected_step(coefs, unravel(s)))[0])(state)
        return jnp.abs(jnp.linalg.eigvals(slope)).max()

    def memory(self, coefs: Params) -> tuple[Scalar, Scalar] | None:
        """`a` and `b` of the GARCH(1,1) filter that comes closest to predicting `e e'`."""
        return None

    def target_error(self, params: Params, sample: Sample, law: Law, tilt: Rows) -> Params:
        """`sum_t tilt[t] m_t`, where the targets' sampling error is the sum of uncorrelated `m_t`.

        This default takes the rows' own contributions, less what `memory` predicts of them.
        """
        memory = self.memory(self.prepare(params, law))
        if memory is not None:
            tilt = _whiten(tilt, sample.weights, *memory)

        def reweighted(weights: Rows) -> Params:
            return self.targets(params, replace(sample, weights=weights), law)

        return jax.jvp(reweighted, (sample.weights,), (tilt * sample.weights,))[1]

    def with_targets(self, params: Params, sample: Sample, law: Law) -> Params:
        """`params` and the targets that it lacks."""
        targets = self.targets(params, sample, law)
        if targets and sample.tilt is not None:
            frozen = lax.stop_gradient(({**targets, **params}, replace(sample, tilt=None), law))
            targets = jax.tree.map(jnp.add, targets, self.target_error(*frozen, sample.tilt))
        return {**targets, **params}

    def slack(self, coefs: Params) -> Matrix | None:
        """A matrix, of entries near one or less, that estimation must keep positive definite.

        This is for a constraint that depends on targets, which no fixed map can impose.
        """
        return None

    def stages(self, model: Any, method: str, n: int, k: int) -> tuple[Stage, ...] | None:
        """The stages of a method for `n` series and `k` regressors; None for one joint stage."""
        return None

    def pilot(self, model: Any, method: str, n: int, k: int) -> tuple["Volatility", str] | None:
        """An easier process and method, whose fit is the start of this one."""
        return None

    def from_pilot(self, params: Params) -> Params:
        return params

    def invertibility(self, coefs: Params, state: Tree, sample: Sample) -> Array | None:
        """A Lyapunov exponent along the data, negative if the filter forgets its start."""
        return None


def _whiten(tilt: Rows, weights: Rows, shock: Scalar, memory: Scalar) -> Rows:
    """Adapt a tilt to moments whose conditional mean is a GARCH(1,1)-type filter of their past.

    With coefficients a (`shock`) and b (`memory`), the moments sum to `(1 - b) / (1 - a - b)` times
    their one-step surprises. This is the transpose of that map.
    """
    tilt = jnp.where(weights > 0, tilt, 0)
    _, later = lax.scan(
        lambda total, row: (row + memory * total, total), jnp.zeros_like(shock), tilt, reverse=True
    )
    # No sample shows memory longer than itself.
    gap = jnp.maximum(1 - shock - memory, 1 / weights.sum())
    return (tilt - shock * later) * (gap + shock) / gap
