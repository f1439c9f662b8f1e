"""For recursions whose `H_t` is positive definite only where the likelihood keeps it so."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law
from mgarch_jax.core.kernels.linalg import diagonal, invert
from mgarch_jax.core.lyapunov import lingering
from mgarch_jax.core.recursion import Recursion
from mgarch_jax.core.types import Matrices, Panel, Params, Rows, Vector

# The cost starts where the harmonic mean of H's eigenvalues, relative to the sample's covariance,
# falls below this.
_THINNEST = 0.05
# A single variance has no others to average with, and a calm year can be 3% of a sample's.
_LEAST_VARIANCE = 0.01
_LONGEST_MEMORY = 1000
_STIFFNESS = 5.0
_EDGE = "the covariance filter is at the edge of the region in which it is invertible"
_NEARLY_SINGULAR = "the covariance of some row is at the limit that keeps it from singularity"


def _usable(covariances: Matrices) -> tuple[Matrices, Bool[Array, " T"]]:
    """With the identity for each matrix that is not positive definite, and which ones are.

    Nothing keeps a row of padding definite, and a weight of zero does not stop its NaN derivative.
    """
    is_definite = jnp.isfinite(invert(lax.stop_gradient(covariances))[1])
    identity = jnp.eye(covariances.shape[-1], dtype=covariances.dtype)
    return jnp.where(is_definite[:, None, None], covariances, identity[None]), is_definite


def log_density(process: Recursion, coefs: Params, states: Array, sample: Sample, law: Law) -> Rows:
    covariances, is_definite = _usable(process.covariances(coefs, states, len(states)))
    return jnp.where(is_definite, law.log_likelihood(sample.e, covariances), jnp.nan)


def _cost(ratio: Array) -> Array:
    return _STIFFNESS * jnp.maximum(jnp.log(ratio), 0) ** 3


def singularity_strain(
    process: Recursion, coefs: Params, state: Array, sample: Sample
) -> dict[str, Rows]:
    """The likelihood has no bound as one `H_t` nears singularity across its row's shock."""
    rows, n = sample.e.shape
    covariances, _ = _usable(process.covariances(coefs, process.run(coefs, state, sample)[1], rows))
    thinness = (invert(covariances)[0] * sample.covariance[None]).sum((1, 2)) / n
    return {_NEARLY_SINGULAR: _cost(_THINNEST * thinness)}


def variance_strain(variances: Panel, sample: Sample) -> dict[str, Rows]:
    """As `singularity_strain`, for variances of which one may vanish on a row with no shock."""
    floor = _LEAST_VARIANCE * diagonal(sample.covariance)
    return {_NEARLY_SINGULAR: _cost(floor[None] / variances).sum(1)}


def filter_memory(
    process: Recursion, coefs: Params, state: Array, sample: Sample, unit: Vector
) -> Array:
    """The `lingering` of a linear filter, with its level measured in `unit`."""

    def step(scaled: Array) -> Array:
        return process.step(coefs, scaled * unit[None], sample.e[0]) / unit[None]

    return lingering(jax.jacfwd(step)(state).reshape(state.size, state.size))


def edge_strain(memory: Array, sample: Sample) -> dict[str, Rows]:
    """The likelihood also has narrow ridges, where an explosive filter's errors cancel.

    `memory` is the `lingering` of the filter, or of each of its independent parts.
    """
    cost = _cost(memory / _LONGEST_MEMORY).sum()
    return {_EDGE: jnp.full(len(sample.e), cost / sample.weights.sum())}
