"""The one table that says which pass runs.

| Work | Form | When | Pass |
|---|---|---|---|
| A loop over rows | any | a wide batch | `spelt_scan` |
| | | otherwise | `lax.scan` |
| A path | `Linear` | in parallel, a small state | `linear.by_doubling` |
| | | one number, on a CPU | `scalar` |
| | | otherwise | `linear.in_sequence` |
| | `Steps` | in parallel, a small state | `sweeps` |
| | | a small array | `linearised` |
| | `Convolution` | more than a few rows | `convolution` |
| A likelihood | `Quadratic`, on a CPU | a covariance of up to 13 series | `segments` |
| | | other scalar weights | `strips`; from 200 series, `low_rank` |
| | any other | | its path and density, in `blocks` |
| One over neighbours | `Quadratic` | a correlation | `band` |
| The solver's sums | a `Recurrence` | a wide batch, up to 10 parameters | `wide.forward` |
| | | a wide batch, more parameters | `wide.reverse` |

"In parallel" is a narrow batch on an accelerator, or `scan="parallel"`. A subclass that changes a
recursion loses the forms that would ignore that: see `fallback`.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from mgarch_jax.core import device, forms
from mgarch_jax.core.compat.workarounds import row_major
from mgarch_jax.core.data import Sample
from mgarch_jax.core.distribution import Distribution, Law, Spherical
from mgarch_jax.core.forms import Path, PathForm, QuadraticKind
from mgarch_jax.core.passes import (
    band,
    convolution,
    linear,
    linearised,
    low_rank,
    plain,
    scalar,
    segments,
    strips,
    sweeps,
    wide,
)
from mgarch_jax.core.passes.spelt import spelt_scan
from mgarch_jax.core.types import Params, Rows, Shape, Tree

if TYPE_CHECKING:
    from mgarch_jax.core.volatility import Volatility

# With fewer members, a pass's hundreds of launches cost more than the logarithmic scan's bytes.
WIDE_FROM = 128
# Forward mode's arithmetic grows with the parameters, and reverse mode's is about three values'.
_MOST_FORWARD = 10
# Beyond this, one member's row keeps a device busy by itself.
_LARGEST_WIDE_STATE = 64
# Doubling squares the dense transition matrix, and a sweep multiplies a Jacobian for every row.
_LARGEST_DOUBLED_STATE, _LARGEST_SWEPT_STATE, _LARGEST_LINEARISED_STATE = 256, 16, 10
# A sweep or a Fourier transform costs as much as some dozens of loop steps.
_FEW_ROWS = 32
# Cutting the sample up pays from this many rows. Wide matrices fill the registers by themselves.
FEWEST_ROWS_TO_CUT, _SEGMENTED_SERIES, _PACKED_SERIES = 128, range(2, 14), range(2, 21)
# From about here, factorising every row's matrix costs more than Woodbury's identity.
_MANY_SERIES = 200


def is_wide() -> bool:
    return device.lanes() >= WIDE_FROM


def has_lanes() -> bool:
    """Whether like work goes side by side, as on an accelerator, and not in turn."""
    return device.is_accelerator()


def is_parallel(scan: str = "auto") -> bool:
    return has_lanes() and not is_wide() if scan == "auto" else scan == "parallel"


def _loop() -> plain.Loop:
    return partial(spelt_scan.scan, is_final=False) if is_wide() else plain.scan


def scan(step: spelt_scan.Step, coefs: Tree, state: Tree, rows: Tree) -> Path:
    """Run `state, output = step(coefs, state, row)`."""
    return _loop()(step, coefs, state, rows)


def path(form: PathForm, parallel: bool | None = None) -> Path:
    """The last state, and the one before each row."""
    parallel = is_parallel() if parallel is None else parallel
    solve = partial(path, parallel=parallel)
    match form:
        case forms.Steps():
            return _of_steps(form, parallel)
        case forms.Linear():
            return _of_linear(form, parallel)
        case forms.Convolution():
            is_long = len(form.news) > _FEW_ROWS and row_major is not None
            return convolution.path(form) if is_long else solve(form.otherwise)
        case forms.Part(process, coefs, state, sample):
            return process.run(coefs, state, sample)
        case forms.Cascade(first, second):
            one = solve(first)
            other = solve(second(one[1]))
            return (one[0], other[0]), (one[1], other[1])
        case forms.Separate(each):
            last, states = zip(*map(solve, each), strict=True)
            return last, states
        case forms.Stacked(each, operands):
            return jax.vmap(lambda *own: solve(each(*own)), out_axes=(0, 1))(*operands)
        case forms.Amended(inner, amend):
            return amend(*solve(inner))


def _of_linear(form: forms.Linear, parallel: bool) -> Path:
    order = len(form.state) if form.elementwise else form.state.size
    if parallel and order <= _LARGEST_DOUBLED_STATE:
        return linear.path(partial(linear.by_doubling, order), form)
    if form.state.size == 1 and not has_lanes():
        return scalar.path(form)
    return linear.path(partial(linear.in_sequence, _loop()), form)


def _of_steps(form: forms.Steps, parallel: bool) -> Path:
    size, length = sweeps.moving_size(form), len(jax.tree.leaves(form.rows)[0])
    if parallel and 0 < size <= _LARGEST_SWEPT_STATE and length > _FEW_ROWS:
        return sweeps.path(form)
    if isinstance(form.state, jax.Array) and 0 < form.state.size <= _LARGEST_LINEARISED_STATE:
        return linearised.in_sequence(_loop(), form)
    return plain.path(_loop(), *form[:4])


def quadratic_pass(
    kind: QuadraticKind | None, dist: Distribution, shape: Shape, *, is_plain: bool
) -> Any:
    """For residuals of this `shape`, which `is_plain` without gaps and in sequence. Or None."""
    is_served = isinstance(dist, Spherical) and is_plain and not has_lanes()
    if kind is None or not is_served or shape[0] < FEWEST_ROWS_TO_CUT or shape[1] == 1:
        return None
    if not kind.is_correlation and shape[1] in _SEGMENTED_SERIES:
        return segments.loglik
    if kind.weights != "scalar":
        return None
    layout = strips.PACKED if shape[1] in _PACKED_SERIES else strips.DENSE

    def in_strips(*given: Tree) -> Rows:
        return strips.loglik(*given, layout)

    return partial(low_rank.loglik, in_strips) if shape[1] >= _MANY_SERIES else in_strips


def is_vectorised(*of_quadratic_pass: Any, is_plain: bool) -> bool:
    """Whether that pass fills the registers by itself, so that a batch would only slow it."""
    return quadratic_pass(*of_quadratic_pass, is_plain=is_plain) is segments.loglik


def loglik(process: "Volatility", coefs: Params, state: Tree, sample: Sample, law: Law) -> Rows:
    """Each row's log density."""
    match process.latent_form(coefs, state, sample, law):
        case forms.Latent(forms.Part() as part, own, log_slope):
            return part.process.loglik(*part[1:], own) + log_slope
        case forms.Latent(z, own, log_slope):
            return own.log_density(jnp.asarray(z)) + log_slope
    is_plain = sample.presence is None and not sample.parallel
    if run := quadratic_pass(process.quadratic_kind, law.dist, sample.e.shape, is_plain=is_plain):
        return run(process.quadratic_form(coefs, state, sample), sample.e, law)
    return plain.in_blocks(process, coefs, state, sample, law)


def over_neighbours(process: "Volatility", coefs: Params, sample: Sample, law: Law) -> Rows | None:
    """The summed log densities of neighbouring pairs, or None to take those in turn."""
    kind = process.quadratic_kind
    if kind is None or not kind.is_correlation or sample.presence is not None:
        return None
    form = process.quadratic_form(coefs, process.start(coefs, sample), sample)
    return band.loglik(partial(path, parallel=sample.parallel), form, sample.e, law)


def sums(
    recurrence: Callable[[], plain.Recurrence | None], size: int
) -> Callable[[wide.Likelihood, wide.Coordinates], wide.Sums] | None:
    """The wide pass for a likelihood in `size` parameters, or None to add up its rows."""

    def moving() -> Tree:
        found = recurrence()
        return found and found.moving

    shapes = jax.eval_shape(moving) if is_wide() else None
    if (
        shapes is None
        or sum(leaf.size for leaf in jax.tree.leaves(shapes[1])) > _LARGEST_WIDE_STATE
    ):
        return None
    if not all(jnp.issubdtype(leaf.dtype, np.floating) for leaf in jax.tree.leaves(shapes)):
        return None
    return wide.forward if size <= _MOST_FORWARD else wide.reverse
