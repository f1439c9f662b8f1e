"""A test's result as arrays, with a p-value from a chi-squared law or a mixture of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float

from mgarch_jax.core.types import Scalar, Tree
from mgarch_jax.fitted import host

_CONE_DRAWS = 4000
_SWEEPS = 200


class Verdict(NamedTuple):
    statistic: Scalar
    df: Scalar
    p_value: Scalar

    def where(self, exists: Tree) -> "Verdict":
        return Verdict(
            jnp.where(exists, self.statistic, jnp.nan),
            self.df,
            jnp.where(exists, self.p_value, jnp.nan),
        )


def inverse_root(gram: Float[Array, "K K"]) -> tuple[Float[Array, "K K"], Array]:
    """`W` such that `W' gram W` is a projection, whatever the units, and the rank.

    LAPACK would share a factorisation of the long matrix behind `gram` among threads of its own,
    which then fight a batch's for the cores.
    """
    sizes = jnp.sqrt(jnp.diag(gram))
    scale = jnp.where(sizes > 0, 1 / sizes, 0)
    values, vectors = jnp.linalg.eigh(gram * jnp.outer(scale, scale))
    is_kept = values > 100 * len(gram) * jnp.finfo(gram.dtype).eps
    root = (vectors * jnp.where(is_kept, lax.rsqrt(values), 0)[None]) @ vectors.T
    return scale[:, None] * root, is_kept.sum()


def _tail(statistic: Scalar, df: Array) -> Array:
    return jnp.where(df > 0, gammaincc(jnp.maximum(df, 1) / 2, jnp.maximum(statistic, 0) / 2), 0)


def chi_squared(statistic: Scalar, df: Tree) -> Verdict:
    df = jnp.asarray(df, statistic.dtype)
    return Verdict(statistic, df, _tail(statistic, df))


def _simulated_weights(correlation: Float[Array, "R R"], is_bound: Bool[Array, " R"]) -> Array:
    """Project normal draws on the positive orthant, one coordinate at a time."""
    size, precision = len(correlation), jnp.linalg.inv(correlation)
    noise = jax.random.normal(host.fixed_key(), (size, _CONE_DRAWS), correlation.dtype)
    draws = jnp.linalg.cholesky(correlation) @ noise

    def improve(step: Array, found: Array) -> Array:
        at = step % size
        move = precision[at] @ (draws - found) / precision[at, at]
        return found.at[at].set(jnp.maximum(found[at] + move, 0))

    found = lax.fori_loop(0, _SWEEPS * size, improve, jnp.maximum(draws, 0))
    positive = ((found > 0) & is_bound[:, None]).sum(0)
    return jnp.bincount(positive, length=size + 1).astype(draws.dtype) / _CONE_DRAWS


def _cone_weights(covariance: Float[Array, "R R"], is_bound: Bool[Array, " R"]) -> Array:
    """The chance that 0, 1, ... of the bound estimates stay positive when none may be negative."""
    size, count, errors = len(covariance), is_bound.sum(), jnp.sqrt(jnp.diag(covariance))
    scale = jnp.where(is_bound & (errors > 0), 1 / errors, 0)
    between = jnp.where(np.eye(size), 0, covariance * jnp.outer(scale, scale) * (1 - 1e-9))
    neither = jnp.arccos(between.sum() / 2) / (2 * jnp.pi)
    few = jnp.array([[1, 0, 0], [0.5, 0.5, 0], [neither, 0.5, 0.5 - neither]], errors.dtype)
    exact = few[jnp.minimum(count, 2)]
    if size <= 2:
        return exact[: size + 1]
    return lax.cond(
        count > 2,
        lambda: _simulated_weights(between + jnp.eye(size, dtype=between.dtype), is_bound),
        lambda: jnp.pad(exact, (0, size - 2)),
    )


def chi_bar_squared(
    statistic: Scalar, df: Tree, covariance: Float[Array, "R R"], is_bound: Bool[Array, " R"]
) -> Verdict:
    """For restrictions of which those that are bound can fail on one side only (Shapiro 1985).

    `covariance` is that of their estimates, each signed so that its side is the positive one.
    """
    df, is_bound = jnp.asarray(df, statistic.dtype), is_bound & (is_bound.cumsum() <= df)
    freedom = df + (jnp.arange(len(is_bound) + 1) - is_bound.sum()).astype(df.dtype)
    p_value = _cone_weights(covariance, is_bound) @ _tail(statistic, freedom)
    return Verdict(statistic, df, jnp.where(is_bound.any() & (statistic <= 1e-6), 1, p_value))
