"""Every pass over a plan's stages, beside the plain scan of their steps."""

from unittest import mock

from mgarch_jax.core.passes.spelt import spelt_scan
from mgarch_jax.extend.twins import stage_sums, sum_faults


def not_unrolled():
    """Unrolling costs only time to compile."""
    return mock.patch.object(spelt_scan, "MOST_ROWS_AT_ONCE", 1)


def check_twins(model, params, y, x=None, method=None, ease=0.0):
    """With padding, and with any NaN as a gap. Says which stages have a wide pass."""
    with not_unrolled():
        found = stage_sums(model, params, y, x, method, ease)
    assert not [fault for sums in found for fault in sum_faults(sums)]
    return list(map(bool, found))
