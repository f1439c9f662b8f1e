"""Every pass over a plan's stages, beside the plain scan of their steps."""

from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from mgarch_jax.core import device
from mgarch_jax.core.data import Data
from mgarch_jax.core.passes import choose, plain, spelt_scan, wide
from mgarch_jax.estimation.plan import Setting, plan_for, weighted


def sums_of(rows, x):
    scores = jax.jacfwd(rows)(x)
    return rows(x).sum(), scores.sum(0), scores.T @ scores


def passes(plan, block, params, ease, data):
    """For the stage's last member. None if it has no wide pass."""
    setting, stage, member = Setting(data, {}), block.stage, jnp.array(block.stage.members - 1)
    point = plan.locate(params, setting)
    x = point[[other is block for other in plan.blocks].index(True)][-1]
    inputs = stage.prepare(plan.shared(block, point, setting), member)
    likelihood = wide.Likelihood(
        lambda x: plan.chart(block, setting, member, x=x).params,
        lambda own: stage.recurrence(own, inputs, ease),
    )
    with device.tracing_for("gpu"), device.in_lanes(choose.WIDE_FROM):
        run = choose.sums(lambda: likelihood.recurrence(likelihood.params(x)), len(x))
        if run is None:
            return None
        value, gradient, product = run(likelihood, x)
        product = wide.outer_product(likelihood, x) if product is None else product

    def by_rows(x):
        return weighted(stage.loglik(likelihood.params(x), inputs, ease), data.weights)

    return (
        sums_of(lambda x: plain.loglik(likelihood.recurrence(likelihood.params(x))), x),
        sums_of(by_rows, x),
        (value, gradient, product),
    )


def check_twins(model, params, y, x=None, method=None, ease=0.0):
    """With padding, and with any NaN as a gap. Says which stages have a wide pass."""
    seen, weights = ~np.isnan(y), 1.0 * (np.arange(len(y)) < len(y) - 7)
    plan = plan_for(model, method, y.shape[1], 0 if x is None else x.shape[1], not seen.all())
    data = Data.of(*jax.device_put((y, x, weights, None if seen.all() else seen)))
    found = []
    with mock.patch.object(spelt_scan, "MOST_ROWS_AT_ONCE", 1):
        for block in plan.blocks:
            found.append(jax.jit(partial(passes, plan, block, params))(ease, data))
    for expected, *others in filter(None, found):
        for other in others:
            for own, wanted in zip(other, expected, strict=True):
                assert_allclose(
                    own, wanted, rtol=0, atol=1e-10 * np.abs(wanted).max(), equal_nan=False
                )
    return [one is not None for one in found]
