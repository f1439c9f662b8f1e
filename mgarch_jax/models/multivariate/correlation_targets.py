"""Estimates of a correlation target: by moments, by ranks, shrunk, and moved by regressors."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mgarch_jax.core.data import Sample
from mgarch_jax.core.gaps import lifted
from mgarch_jax.core.kernels.linalg import diagonal, to_correlation
from mgarch_jax.core.passes.blocks import rows_per_block
from mgarch_jax.core.types import Matrix, Rows, Scalar, Tree, Vector

Target = Literal["moment", "kendall"]
Shrinkage = bool | Literal["nonlinear"]


def target_correlation(sample: Sample, target: Target, shrinkage: Shrinkage = False) -> Matrix:
    if target == "kendall":
        return _from_kendall(sample)
    if shrinkage == "nonlinear":
        return to_correlation(_shrunk_spectrum(sample.covariance, (sample.weights > 0).sum()))
    return to_correlation(target_covariance(sample, bool(shrinkage)))


def target_covariance(sample: Sample, shrinkage: bool) -> Matrix:
    """The mean of `e e'`; with `shrinkage`, its correlations pulled towards zero.

    The intensity is that of Ledoit and Wolf (2004), on the standardised series.
    """
    covariance = sample.covariance
    if not shrinkage:
        return covariance
    variances, correlation = diagonal(covariance), to_correlation(covariance)
    total = (correlation**2).sum()
    fourth_moment = sample.mean((sample.e**2 / variances[None]).sum(1) ** 2)
    noise = (fourth_moment - total) / sample.weights.sum()
    intensity = jnp.minimum(noise / (total - len(variances)), 1)
    return (1 - intensity) * covariance + intensity * jnp.diag(variances)


def _from_kendall(sample: Sample) -> Matrix:
    """`sin(pi tau / 2)`, which is the correlation of any elliptical law."""
    u, shares = lax.stop_gradient(sample.e), sample.weights / sample.weights.sum()

    def against_all(row: Vector, share: Scalar) -> Matrix:
        signs = jnp.sign(row[None] - u)
        return share * (signs.T * lax.stop_gradient(shares)[None] @ signs)

    @jax.checkpoint
    def add_rows(total: Matrix, rows: Tree) -> tuple[Matrix, None]:
        return total + jax.vmap(against_all)(*rows).sum(0), None

    size = min(rows_per_block(u.size, fewest=1), len(u))
    blocks = jnp.resize(u, (-(-len(u) // size), size, u.shape[1]))
    weights = jnp.pad(shares, (0, -len(u) % size)).reshape(-1, size)
    agreement = lax.scan(add_rows, jnp.zeros((u.shape[1],) * 2, u.dtype), (blocks, weights))[0]
    # A row's weight counts on both sides of each of its pairs.
    agreement = 2 * agreement - lax.stop_gradient(agreement)
    return lifted(jnp.sin(jnp.pi / 2 * to_correlation(agreement)))


def _quadratic_inverse(values: Vector, rows: Array) -> Vector:
    """Ledoit and Wolf's (2022) shrinkage of a sample covariance's eigenvalues."""
    n, is_kept = len(values), values > 1000 * jnp.finfo(values.dtype).eps * values.max()
    rank = is_kept.sum(dtype=values.dtype)
    ratio, inverse = (
        n / jnp.where(rank < n, rank, rows.astype(rank.dtype)),
        1 / jnp.where(is_kept, values, 1),
    )
    width = (jnp.minimum(ratio, 1 / ratio) ** 2 / n) ** 0.35
    gaps, others = inverse[None] - inverse[:, None], inverse[None]
    kernel = jnp.where(is_kept[None], others / (gaps**2 + (width * others) ** 2), 0) / rank
    real, imaginary = (kernel * gaps).sum(1), (kernel * width * others).sum(1)
    share = jnp.minimum(ratio, 1)
    shrunk = 1 / (inverse * ((1 - share + share * real) ** 2 + (share * imaginary) ** 2))
    # The directions that the sample does not span share one value.
    unseen = rank / (jnp.maximum(ratio - 1, 1 / n) * jnp.where(is_kept, inverse, 0).sum())
    return jnp.where(is_kept, shrunk, unseen)


def _shrunk_spectrum(covariance: Matrix, rows: Array) -> Matrix:
    # The derivative of `eigh` divides by gaps between eigenvalues, which may be zero. In a fixed
    # basis the same derivative is a divided difference of the shrunk values, which stays finite.
    plain, vectors = jnp.linalg.eigh(lax.stop_gradient(covariance))
    turned = vectors.T @ covariance @ vectors
    values = _quadratic_inverse(diagonal(turned), rows)
    gaps, moves = (part[:, None] - part[None] for part in (plain, lax.stop_gradient(values)))
    is_apart = jnp.abs(gaps) > 1000 * jnp.finfo(gaps.dtype).eps * plain.max()
    slopes = jnp.where(is_apart, moves / jnp.where(is_apart, gaps, 1), 0)
    shrunk = vectors @ (jnp.diag(values) + slopes * turned) @ vectors.T
    return (shrunk + shrunk.T) / 2


def shifted(correlation: Matrix, shift: Scalar) -> Matrix:
    """The correlations after the series' common move is stretched by `exp(shift)`.

    For two series this adds `shift` to `atanh` of their correlation.
    """
    extra, means = jnp.expm1(shift), correlation.mean(1)
    moved = correlation + extra * (means[:, None] + means[None]) + extra**2 * means.mean()
    return to_correlation(moved)


def _sum_after(correlation: Matrix, shifts: Rows) -> Rows:
    """The sum of the entries of each `shifted` matrix, without forming it."""
    extra, means = jnp.expm1(shifts), correlation.mean(1)
    unit = lax.rsqrt(1 + 2 * extra[:, None] * means[None] + (extra**2 * means.mean())[:, None])
    total = unit.sum(1)
    own = (unit @ correlation * unit).sum(1)
    return own + 2 * extra * (unit @ means) * total + means.mean() * (extra * total) ** 2


def before_shifts(average: Matrix, shifts: Rows, sample: Sample) -> Matrix:
    """The matrix whose `shifted` forms have, over the sample, the mean entry of `average`."""

    def excess(offset: Scalar) -> Scalar:
        return sample.mean(_sum_after(shifted(average, offset), shifts)) - average.sum()

    def newton(offset: Scalar, _: None) -> tuple[Scalar, None]:
        value, slope = jax.jvp(excess, (offset,), (jnp.ones_like(offset),))
        return offset - jnp.clip(value / slope, -0.5, 0.5), None

    return shifted(average, lax.scan(newton, -sample.mean(shifts), length=6)[0])
