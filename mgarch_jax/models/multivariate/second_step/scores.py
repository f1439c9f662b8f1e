"""The solver's pass over a scalar DCC(1,1) on a CPU, with its scores in closed form.

`Q_t = S + a X_t`, where `X_t` discounts the past `u u' - S` by `b`. So `X_t` is the slope of `Q_t`
in `a`, and one more such sum gives that in `b`. Autodiff would run a further one for each.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mgarch_jax.core import device
from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law, Spherical
from mgarch_jax.core.kernels import packed
from mgarch_jax.core.kernels.blocks import in_blocks, rows_per_block
from mgarch_jax.core.kernels.linalg import diagonal, invert, log_product, outer
from mgarch_jax.core.types import Matrices, Matrix, Panel, Params, Rows, Scalar, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.multivariate.dynamic_correlation import DynamicCorrelation

# A pair has a closed-form inverse, and wide matrices fill the vector registers by themselves.
_PACKED_SERIES = range(3, 21)
_PACKED_SEGMENTS = 96

# From each row's Mahalanobis distance, the slope of the log density in it.
Steepness = Callable[[Rows], Rows]
# The distance, `log det R`, and the density's slope along each change of `Q`.
Terms = tuple[Rows, Rows, list[Rows]]


def suits(process: Volatility, sample: Sample, law: Law) -> bool:
    return (
        type(process) is DynamicCorrelation
        and process.is_smoothing
        and not (process.corrected or process.asymmetric)
        and isinstance(law.dist, Spherical)
        and sample.presence is None
        and not (sample.parallel or device.is_accelerator())
    )


def _plain(process: DynamicCorrelation, coefs: Params, sample: Sample, law: Law) -> Rows:
    return process.loglik(coefs, process.start(coefs, sample), sample, law)


loglik = eqx.filter_custom_jvp(_plain)


@loglik.def_jvp
def _loglik_jvp(primals: Tree, tangents: Tree) -> tuple[Rows, Rows]:
    (_, coefs, sample, law), (_, d_coefs, d_sample, d_law) = primals, tangents
    # Only the standard errors, or a copula, move the residuals.
    if jax.tree.leaves((d_coefs["S"], d_sample)):
        return eqx.filter_jvp(_plain, primals, tangents)

    def radial(law: Law, distance: Rows) -> Rows:
        assert isinstance(law.dist, Spherical)
        return law.dist.log_radial(law.params, distance, sample.e.shape[1])

    steepness = jax.grad(lambda distance: radial(law, distance).sum())
    distance, log_det, slopes = _terms(coefs, sample.e, steepness)
    rows, change = eqx.filter_jvp(partial(radial, distance=distance), (law,), (d_law,))
    change = jnp.zeros_like(rows) if change is None else change
    for slope, step in zip(slopes, (d_coefs["A"], d_coefs["B"]), strict=True):
        change += 0 if step is None else slope * step.sum()
    return rows - log_det / 2, change


def _terms(coefs: Params, u: Panel, steepness: Steepness) -> Terms:
    """The sample is cut into segments, and each step takes one row from every one."""
    a, b, (rows, n) = coefs["A"].sum(), coefs["B"].sum(), u.shape
    is_packed = n in _PACKED_SERIES
    segments = in_blocks(u, min(rows, _PACKED_SEGMENTS if is_packed else rows_per_block(n * n)))
    sums = jax.jvp(partial(_opening_sums, coefs["S"], segments), (b,), (jnp.ones_like(b),))
    target, steps = coefs["S"][None], segments.swapaxes(0, 1)
    terms, square = (_packed_terms, packed.outer) if is_packed else (_dense_terms, outer)
    if is_packed:
        (target, sums), steps = jax.tree.map(packed.pack, (target, sums)), steps.mT

    def step(sums: Tree, u: Array) -> tuple[Tree, Terms]:
        later = b * sums[0] + square(u) - target, b * sums[1] + sums[0]
        return later, terms(target, a, sums, u, steepness)

    found = lax.scan(jax.checkpoint(step, prevent_cse=False), sums, steps)[1]
    distance, log_det, (in_a, in_both) = jax.tree.map(lambda leaf: leaf.T.ravel()[:rows], found)
    return distance, log_det, [in_a, a * in_both]


def _opening_sums(target: Matrix, segments: Float[Array, "K L N"], b: Scalar) -> Matrices:
    """`X_t` at the first row of each segment."""
    length = segments.shape[1]
    weights = b ** jnp.arange(length)[::-1]
    gains = (weights[None, :, None] * segments).mT @ segments - weights.sum() * target[None]
    return lax.scan(lambda x, gain: (b**length * x + gain, x), jnp.zeros_like(target), gains)[1]


def _dense_terms(target: Array, a: Scalar, changes: Tree, u: Panel, steepness: Steepness) -> Terms:
    # u given R is u sqrt(diag Q) given Q, which saves forming R.
    squares = diagonal(target) + a * diagonal(changes[0])
    scaled = u * jnp.sqrt(squares)
    inverse, log_det = invert(target + a * changes[0])
    solved = (inverse * scaled[:, None]).sum(2)
    distance = (solved * scaled).sum(1)
    pulled = steepness(distance)[:, None] * solved
    whole = inverse / 2 + pulled[:, :, None] * solved[:, None]
    own = (pulled * scaled + 0.5) / squares
    slopes = [(own * diagonal(by)).sum(1) - (whole * by).sum((1, 2)) for by in changes]
    return distance, log_det - log_product(squares.T), slopes


def _packed_terms(target: Array, a: Scalar, changes: Tree, u: Array, steepness: Steepness) -> Terms:
    """The same, on `vech Q` with the segments last."""
    squares = packed.diagonal(target) + a * packed.diagonal(changes[0])
    scaled = u * jnp.sqrt(squares)
    inverse, solved, distance, log_det = packed.sweep(target + a * changes[0], scaled)
    steep = steepness(distance)[None]
    whole = inverse / 2 + steep * packed.outer(solved)
    own = (steep * solved * scaled + 0.5) / squares
    slopes = [
        packed.total(own * packed.diagonal(by)) - packed.trace_of_product(whole, by)
        for by in changes
    ]
    return distance, log_det - log_product(squares), slopes
