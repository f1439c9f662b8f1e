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
from jaxtyping import Array

from mgarch_jax.core import device
from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Law, Spherical
from mgarch_jax.core.kernels import packed
from mgarch_jax.core.kernels.blocks import blockwise
from mgarch_jax.core.kernels.linalg import diagonal, invert, log_product, outer, vech
from mgarch_jax.core.kernels.linear import Run
from mgarch_jax.core.types import Panel, Params, Rows, Scalar, Tree
from mgarch_jax.core.volatility import Volatility
from mgarch_jax.models.multivariate.dynamic_correlation import DynamicCorrelation

# A pair has a closed-form inverse, and wide matrices fill the vector registers by themselves.
_PACKED_SERIES = range(3, 21)
_PACKED_ROWS = 96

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
    a, b, is_packed = coefs["A"].sum(), coefs["B"].sum(), u.shape[1] in _PACKED_SERIES
    target = vech(coefs["S"]) if is_packed else coefs["S"]

    def one_block(firsts: Tree, u: Panel) -> tuple[Tree, Terms]:
        squares = packed.outer(u.T).T if is_packed else outer(u)
        last, by_a = _discounted(b, firsts[0], squares - target[None])
        later, by_both = _discounted(b, firsts[1], by_a)
        terms = _packed_terms if is_packed else _dense_terms
        distance, log_det, slopes = terms(target, a, (by_a, by_both), u, steepness)
        return (last, later), (distance, log_det, [slopes[0], a * slopes[1]])

    numbers = _PACKED_ROWS * target.size if is_packed else None
    return blockwise(one_block, (jnp.zeros_like(target),) * 2, u, target.size, numbers)


def _discounted(memory: Scalar, first: Array, news: Array) -> Run:
    return lax.scan(lambda total, row: (memory * total + row, total), first, news)


def _dense_terms(target: Array, a: Scalar, changes: Tree, u: Panel, steepness: Steepness) -> Terms:
    # u given R is u sqrt(diag Q) given Q, which saves forming R.
    squares = diagonal(target)[None] + a * diagonal(changes[0])
    scaled = u * jnp.sqrt(squares)
    inverse, log_det = invert(target[None] + a * changes[0])
    solved = (inverse * scaled[:, None]).sum(2)
    distance = (solved * scaled).sum(1)
    pulled = steepness(distance)[:, None] * solved
    whole = inverse / 2 + pulled[:, :, None] * solved[:, None]
    own = (pulled * scaled + 0.5) / squares
    slopes = [(own * diagonal(by)).sum(1) - (whole * by).sum((1, 2)) for by in changes]
    return distance, log_det - log_product(squares.T), slopes


def _packed_terms(target: Array, a: Scalar, changes: Tree, u: Panel, steepness: Steepness) -> Terms:
    """The same, on `vech Q` with time last."""
    changes = [by.T for by in changes]
    squares = packed.diagonal(target)[:, None] + a * packed.diagonal(changes[0])
    scaled = u.T * jnp.sqrt(squares)
    inverse, solved, distance, log_det = packed.sweep(target[:, None] + a * changes[0], scaled)
    steep = steepness(distance)[None]
    whole = inverse / 2 + steep * packed.outer(solved)
    own = (steep * solved * scaled + 0.5) / squares
    slopes = [
        packed.total(own * packed.diagonal(by)) - packed.trace_of_product(whole, by)
        for by in changes
    ]
    return distance, log_det - log_product(squares), slopes
