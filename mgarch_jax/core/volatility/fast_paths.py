"""Passes over all rows, which a process with structure can run faster."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.kernels.blocks import blockwise
from mgarch_jax.core.kernels.scan import nonlinear_scan
from mgarch_jax.core.types import (
    Matrices,
    Params,
    RegressorRow,
    Rows,
    Tree,
    Vector,
)
from mgarch_jax.core.volatility.covariates import Covariates
from mgarch_jax.core.volatility.partial_rows import PartialRows


class FastPaths(PartialRows, Covariates):
    """Each default follows from `step` and `covariance`. An override must give the same numbers."""

    def run(self, coefs: Params, state: Tree, sample: Sample) -> tuple[Tree, Tree]:
        """The last state, and the state from which each row's covariance is read."""

        def step(coefs: Params, state: Tree, row: tuple[Vector, RegressorRow]) -> Tree:
            return self.step(coefs, self.enter(coefs, state, row[1]), row[0])

        def with_gaps(coefs: Params, state: Tree, row: Tree) -> Tree:
            e, x, (seen, listed) = row
            after = self.partial_step(coefs, self.enter(coefs, state, x), e, seen)
            # A late starter's own recursion begins on its first row.
            return jax.tree.map(lambda *pair: jnp.where(listed.any(), *pair), after, state)

        if sample.presence is None:
            last, states = nonlinear_scan(
                step, coefs, state, (sample.e, sample.x), parallel=sample.parallel
            )
        else:
            rows = sample.e, sample.x, sample.presence
            last, states = nonlinear_scan(with_gaps, coefs, state, rows)
        return last, jax.vmap(self.enter, (None, 0, 0))(coefs, states, sample.x)

    def covariances(self, coefs: Params, states: Tree, length: int) -> Matrices:
        return jax.vmap(lambda state: self.covariance(coefs, state), axis_size=length)(states)

    def log_density(self, coefs: Params, states: Tree, sample: Sample, law: Law) -> Rows:
        """Each row's log density given the states from `run`. Override it to use structure."""
        covariances = self.covariances(coefs, states, len(sample.e))
        rows = law.log_likelihood(sample.e, covariances, sample.presence)
        return rows + self.measure_density(coefs, states, sample) if self.measure_columns else rows

    def loglik(self, coefs: Params, state: Tree, sample: Sample, law: Law) -> Rows:
        """Each row's log density, in memory that does not grow as `T N^2`."""

        length = len(sample.e)

        def one_block(carry: Tree, block: Sample) -> tuple[Tree, Rows]:
            state, done = carry
            # The rows that fill up the last block are padding too.
            is_real = done + jnp.arange(len(block.e)) < length
            block = replace(block, weights=jnp.where(is_real, block.weights, 0))
            state, states = self.run(coefs, state, block)
            return (state, done + len(block.e)), self.log_density(coefs, states, block, law)

        return blockwise(one_block, (state, 0), sample, sample.e.shape[1] ** 2)
