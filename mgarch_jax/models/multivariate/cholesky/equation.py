"""The equation-by-equation stage of Cholesky GARCH."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.constraints.space import Space
from mgarch_jax.core.data import Data, Sample, Scale
from mgarch_jax.core.distribution import Distribution, Law
from mgarch_jax.core.errors import InputError
from mgarch_jax.core.kernels.linalg import diagonal, matmul
from mgarch_jax.core.passes import likelihood
from mgarch_jax.core.passes.plain import Recurrence
from mgarch_jax.core.stage import Conditional, Guess, Phase, Stage
from mgarch_jax.core.types import Numbers, Panel, Params, Rows, Scalar, Tree, Vector
from mgarch_jax.models.distributions import Independent, Normal
from mgarch_jax.models.joint import barrier, under, with_barrier
from mgarch_jax.models.multivariate.cholesky import triangular
from mgarch_jax.models.multivariate.cholesky.betas import Driver
from mgarch_jax.models.multivariate.cholesky.row_filter import (
    Earlier,
    RowFilter,
    driving,
    own_factor,
)
from mgarch_jax.models.multivariate.margins import Margins
from mgarch_jax.models.starts import crossed

# The likelihood is rough near the edge of invertibility, and smooth while the shocks are bounded.
_BOUNDED_SHOCKS = (Phase(1.0), Phase(0.1))
# For samples with an explosive stretch. Alone, it misses more optima on stocks than the above.
_BOUNDED_FACTOR = (Phase(-1.0), Phase(-0.1))
_ROW_AXES = {**triangular.ROW_AXES, "w": 0, "c": 1, "tau": 1, "s_plus": 1, "s_minus": 1}


def check_triangular(driver: Driver, n: int) -> None:
    """Refuse a user's driver that lets an equation read a later one."""
    with jax.ensure_compile_time_eval():
        rng = np.random.default_rng(0)
        point = (
            rng.uniform(0.5, 1.5, n),
            rng.uniform(0.5, 1.5, n),
            np.tril(rng.uniform(size=(n, n)), -1),
        )
        base = np.asarray(driver(*map(jnp.asarray, point)))
        for later in range(2, n):
            moved = [part.copy() for part in point]
            for part in moved:
                part[later] *= -1.5 if part is moved[0] else 1.5
            changed = ~np.isclose(driver(*map(jnp.asarray, moved)), base).reshape(n, n, -1).all(-1)
            if np.tril(changed, -1)[:later].any():
                raise InputError(
                    f"The beta function lets an equation depend on the later series {later}. "
                    'Use method="qmle".'
                )


class _Inputs(NamedTuple):
    given: Params
    sample: Sample
    earlier: Earlier
    row: Array


class Equations(Stage):
    """Member i fits row i of the betas and the variance of `v_i`. All are padded to one shape."""

    model: Any = eqx.field(static=True)
    n: int = eqx.field(static=True)

    @property
    def members(self) -> int:
        return self.n

    @property
    def sequential(self) -> bool:
        return self._margin is None or self.model.volatility.beta not in ("constant", "own")

    @property
    def _margin(self) -> Any:
        factors = self.model.volatility.factors
        return factors.spec if isinstance(factors, Margins) else None

    @property
    def _dist(self) -> Distribution:
        return self.model.dist.dist if isinstance(self.model.dist, Independent) else Normal()

    def locate(self, entries: Params, member: int) -> Params:
        return {
            "volatility": row_of(entries["volatility"], member),
            "dist": {name: entries["dist"][name][member] for name in self._dist.guess(1)},
        }

    def declare(self, space: Space, scale: Scale, member: Array) -> None:
        law = Law(
            self._dist, space.nest("dist", lambda inner: self._dist.declare(inner, 1)), space.dtype
        )
        process = self.model.volatility

        def declare_row(row: Space) -> None:
            process.betas.declare(row, scale, member[None])
            if self._margin is None:
                process.factors.declare_rows(row, scale, member[None])
            else:
                row.nest(
                    "margins", lambda inner: self._margin.declare(inner, scale.series(member), law)
                )

        space.nest("volatility", declare_row)

    def share(self, given: Params, data: Data) -> tuple[Params, Sample, Earlier]:
        sample = self.model.residuals(given, data)
        v, g = self._run_all(given, sample) if self.sequential else (sample.e, None)
        return given, sample, Earlier(v, g if self.model.volatility.betas.is_stable else None)

    def prepare(self, shared: tuple[Params, Sample, Earlier], member: Array) -> _Inputs:
        given, sample, factors = shared
        return _Inputs(given, sample, factors.before(member), member)

    def _run_all(self, params: Params, sample: Sample) -> tuple[Panel, Panel]:
        process, law = self.model.volatility, self.model.law(params["dist"], sample.e.dtype)
        coefs = process.prepare(process.with_targets(params["volatility"], sample, law), law)
        _, states = process.run(coefs, process.start(coefs, sample), sample)
        return process.factor_path(coefs, states, sample)

    def _regression(self, inputs: _Inputs) -> tuple[Vector, Rows]:
        """The equation's constant betas by least squares, and what they leave."""
        sample, row = inputs.sample, inputs.row
        earlier = jnp.arange(self.n) < row
        covariance = sample.covariance
        system = jnp.where(
            earlier[:, None] & earlier[None], covariance, jnp.eye(self.n, dtype=covariance.dtype)
        )
        beta = jnp.linalg.solve(system, jnp.where(earlier, covariance[row], 0))
        return beta, sample.e[:, row] - sample.e @ beta

    def restarts(self, inputs: _Inputs) -> Params | None:
        beta, v = self._regression(inputs)
        own = inputs.sample.with_residuals(v[:, None])
        variances = None if self._margin is None else under("margins", self._margin.restarts(own))
        spread = jnp.sqrt(diagonal(inputs.sample.covariance))
        betas = self.model.volatility.betas.restarts(beta[None], spread, inputs.row[None])
        return under("volatility", crossed(betas, variances))

    @property
    def restart_patience(self) -> float:
        return 1.0 if self._margin is None else float(self._margin.restart_patience)

    def guesses(self, inputs: _Inputs) -> list[Guess]:
        process, sample, row = self.model.volatility, inputs.sample, inputs.row
        beta, v = self._regression(inputs)
        if self._margin is None:
            factors = sample.with_residuals(inputs.earlier.v.at[:, row].set(v))
            variances = [row_of(guess.params, row) for guess in process.factors.guesses(factors)]
        else:
            variances = [
                {"margins": g.params}
                for g in self._margin.guesses(sample.with_residuals(v[:, None]))
            ]
        guesses = [
            Guess(
                {**variance, **process.betas.guess(beta[None], number)},
                phases=_BOUNDED_SHOCKS if process.betas.is_limited else (),
            ).under("volatility", dist=self._dist.guess(1))
            for number, variance in enumerate(variances[:3])
        ]
        if not process.betas.is_limited:
            return guesses
        return [*guesses, guesses[0]._replace(always=True, phases=_BOUNDED_FACTOR)]

    def loglik(self, own: Params, inputs: _Inputs, ease: Scalar) -> Rows:
        v, g, cost = self._path(own, inputs, ease)
        return self._law(own, inputs).log_likelihood(v[:, None], g[:, None, None]) - cost

    def recurrence(self, own: Params, inputs: _Inputs, ease: Scalar) -> Recurrence | None:
        process, (_, sample, earlier, row) = self.model.volatility, inputs
        if self._margin is None or callable(process.beta):
            return None
        params, law, target = own["volatility"], self._law(own, inputs), sample.e[:, row]
        coefs, state = self._margin_start(params, sample, row, law)
        share = barrier(self._margin.slack(coefs), sample.weights, abs(ease))
        alone = sample.with_residuals(target[:, None])
        variance = likelihood.of_residuals(self._margin, coefs, state, alone, law, share)
        betas = RowFilter.of(params, sample, row, ease)
        return variance and driving(variance, process.betas, betas, (target, sample.e, earlier))

    def conditional(self, own: Params, inputs: _Inputs) -> Conditional:
        v, g, _ = self._path(own, inputs, jnp.zeros((), inputs.sample.e.dtype))
        return Conditional(v[:, None], jnp.sqrt(g)[:, None, None], self._law(own, inputs))

    def _law(self, own: Params, inputs: _Inputs) -> Law:
        return Law(self._dist, own["dist"], inputs.sample.e.dtype)

    def _path(self, own: Params, inputs: _Inputs, ease: Scalar) -> tuple[Rows, Rows, Numbers]:
        """The equation's `v` and `g`, and what their limits cost."""
        process, (given, sample, earlier, row) = self.model.volatility, inputs
        params, law = own["volatility"], self._law(own, inputs)
        whole = {
            "volatility": _with_row(given["volatility"], params, row),
            "dist": {
                **given["dist"],
                **{k: given["dist"][k].at[row].set(v) for k, v in own["dist"].items()},
            },
        }
        if callable(process.beta):
            v, g = self._run_all(whole, sample)
            return v[:, row], g[:, row], 0.0

        v, edge = own_factor(process.betas, params, sample, earlier, row, ease)
        if self._margin is None:
            full_law = self.model.law(whole["dist"], law.dtype)
            coefs = process.prepare(whole["volatility"], full_law)
            state = process.start(coefs, sample)[0]
            _, states = process.factors.run(
                coefs["g"], state, sample.with_residuals(earlier.v.at[:, row].set(v))
            )
            return v, states[:, 0, row], edge
        coefs, state = self._margin_start(params, sample, row, law)
        own_sample = sample.with_residuals(v[:, None])
        _, states = self._margin.run(coefs, state, own_sample)
        slack = self._margin.slack(coefs)
        gain = with_barrier(jnp.zeros_like(v), slack, sample.weights, abs(ease))
        cost = sum(self._margin.strain(coefs, state, own_sample).values(), edge - gain)
        return v, self._margin.covariances(coefs, states, len(v))[:, 0, 0], cost

    def _margin_start(
        self, params: Params, sample: Sample, row: Array, law: Law
    ) -> tuple[Params, Tree]:
        """The variance's coefficients and first state, from what the long-run betas leave."""
        long_run = self.model.volatility.betas.long_run(params)
        opening = sample.with_residuals(sample.e[:, row][:, None] - matmul(sample.e, long_run.T))
        targeted = self._margin.with_targets(params["margins"], opening, law)
        coefs = self._margin.prepare(targeted, law)
        return coefs, self._margin.start(coefs, opening)


def row_of(params: Params, row: Tree) -> Params:
    """One equation's share of the volatility parameters."""
    return {
        name: jax.tree.map(lambda leaf: leaf[row], value)
        if name == "margins"
        else (np if isinstance(row, int) else jnp).take(
            value, row[None] if isinstance(row, jax.Array) else [row], axis=_ROW_AXES[name]
        )
        for name, value in params.items()
    }


def _with_row(params: Params, own: Params, row: Array) -> Params:
    return {
        name: jax.tree.map(lambda leaf, new: leaf.at[row].set(new), value, own[name])
        if name == "margins"
        else lax.dynamic_update_slice_in_dim(value, own[name], row, _ROW_AXES[name])
        for name, value in params.items()
    }
