"""The stages that CCC and DCC have besides those of their margins."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from mgarch_jax.core.data import Data
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.passes.plain import Recurrence
from mgarch_jax.core.stage import Stage
from mgarch_jax.core.types import Params, Rows, Scalar, Tree
from mgarch_jax.models.copula import Copula, link_of
from mgarch_jax.models.distributions import Normal
from mgarch_jax.models.joint import Joint
from mgarch_jax.models.model import Model
from mgarch_jax.models.multivariate.dynamic_correlation import DynamicCorrelation
from mgarch_jax.models.multivariate.margins import Margins
from mgarch_jax.models.multivariate.spillover import Spillover
from mgarch_jax.models.multivariate.stages import Composite, Dynamics, Residuals, margin_stages
from mgarch_jax.models.normal_scores import normal_scores


class _JointVariances(Joint):
    """The mean and variances that spill over, as if the series were independent."""

    def locate(self, entries: Params, member: int) -> Params:
        own = {name: leaf for name, leaf in entries["volatility"].items() if name in Spillover.axes}
        laws = {name: entries["dist"][name] for name in self.model.dist.guess(1)}
        return {"mean": entries["mean"], "volatility": own, "dist": laws}

    def prepare(self, shared: Tree, member: Array) -> tuple[Params, Data]:
        return {}, shared[1]


class _Correlations(Dynamics):
    """The second step. `model` has the law of the latent draws, and `whole` the user's."""

    whole: Any = eqx.field(static=True, default=None)

    def locate(self, entries: Params, member: int) -> Params:
        earlier = {"margins", "S", "R", *self.whole.volatility.variance.axes}
        return {
            "volatility": {k: v for k, v in entries["volatility"].items() if k not in earlier},
            "dist": {k: v for k, v in entries["dist"].items() if k != "margins"},
        }

    def share(self, given: Params, data: Data) -> Residuals:
        volatility, law = self.whole.volatility, self.whole.law(given["dist"], data.y.dtype)
        sample = self.whole.residuals(given, data)
        params, sample, spread = volatility.standardise(given["volatility"], sample, law)
        if isinstance(law.dist, Copula):
            sample = sample.with_residuals(link_of(law, spread.shape[1]).to_normal(sample.e))
        if self._has_settled_target:
            found = self.process.with_targets(params, sample, law)
            params = {**params, volatility.anchor: found[volatility.anchor]}
        return Residuals(params, sample, spread)

    @property
    def _has_settled_target(self) -> bool:
        """Whether the target is the same at every step of the solver."""
        process = self.process
        return process.target == "kendall" or (
            isinstance(process, DynamicCorrelation)
            and not (process.corrected or process.regressors or self._has_t_copula)
        )

    @property
    def _has_t_copula(self) -> bool:
        return isinstance(self.whole.dist, Copula) and self.model.dist != Normal()

    def loglik(self, own: Params, inputs: Residuals, ease: Scalar) -> Rows:
        if not self._has_t_copula:
            return super().loglik(own, inputs, ease)
        sample = inputs.sample
        law, n = Law(self.model.dist, own["dist"], sample.e.dtype), sample.e.shape[1]
        latent = normal_scores(law).from_normal(sample.e)
        rows = super().loglik(own, inputs._replace(sample=sample.with_residuals(latent)), ease)
        # A composite likelihood has a series' margin once for each of its pairs.
        counts = (
            jnp.bincount(self.pairs(sample).ravel(), length=n) if self.composite else jnp.ones(n)
        )
        return rows - law.log_density(latent[..., None]) @ counts.astype(latent.dtype)

    def recurrence(self, own: Params, inputs: Residuals, ease: Scalar) -> Recurrence | None:
        # A t copula's rows move with its parameter.
        return None if self._has_t_copula else super().recurrence(own, inputs, ease)


def two_steps(model: Model, composite: Composite, n: int, k: int) -> tuple[Stage, ...]:
    process: Any = model.volatility
    copula = model.dist if isinstance(model.dist, Copula) else None
    latent = replace(model, dist=copula.copula) if copula else model
    last = _Correlations(latent, process.correlation, composite, whole=model)
    if isinstance(process.variance, Margins):
        return (*margin_stages(model, process.variance, n, k), last)
    alone = replace(copula, copula=Normal()) if copula else Normal()
    return _JointVariances(replace(model, volatility=process.variance, dist=alone)), last
