"""Batches by an accelerator's branches, wide enough for the wide pass, beside single fits."""

from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rows import ROWS

import mgarch_jax as mg
from mgarch_jax.core import device
from mgarch_jax.core.passes import choose
from mgarch_jax.core.passes.spelt import spelt_scan
from mgarch_jax.estimation import stages
from mgarch_jax.studies import members, sizing

pytestmark = pytest.mark.slow
ROW = {row.id: row.values[0] for row in ROWS}


@pytest.fixture
def widely(monkeypatch):
    """Runs a call so, with fewer lanes than members, and sees that it took the wide pass."""
    monkeypatch.setattr(spelt_scan, "MOST_ROWS_AT_ONCE", 2)
    monkeypatch.setattr(sizing, "NUMBERS_PER_LAUNCH", 1)

    def run(function, *arguments, **options):
        with (
            device.tracing_for("gpu"),
            mock.patch.object(stages, "ByRows", side_effect=AssertionError),
        ):
            return function(*arguments, **options)

    return run


def test_the_real_stocks_get_their_own_fits(widely, third_party):
    stocks = third_party("us_stocks_250_daily_logret_2002_2012").iloc[-1000:]
    found = widely(mg.fit_many, mg.GARCH(), stocks).table()
    alone = [mg.fit(mg.GARCH(), stocks[name]) for name in stocks]
    assert list(found["status"]) == [fit.status.name for fit in alone]
    assert_allclose(found["loglik"], [fit.loglik for fit in alone], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "name", ["egarch", "bekk", pytest.param("cholesky-product", marks=pytest.mark.long)]
)
def test_a_replication_is_its_own_simulation_and_fit(widely, name, monkeypatch):
    for module in (choose, sizing):
        monkeypatch.setattr(module, "WIDE_FROM", 2)
    row, options = ROW[name], {"search": "local"}
    study = widely(mg.monte_carlo, row.model, row.params, 1024, 3, 5, progress=False, **options)
    y = mg.simulate(row.model, row.params, jax.random.fold_in(jax.random.key(5), 2), 1024, burn=500)
    table = mg.fit(row.model, y.returns, **options).table()[: study.estimates.shape[1]]
    assert not study.failures.any()
    assert_allclose(
        (study.estimates.loc[2].to_numpy() - table["estimate"]) / table["std_error"], 0, atol=1e-3
    )
    assert_allclose(study.std_errors.loc[2], table["std_error"], rtol=1e-3)


def test_mixed_lengths_share_a_few_sizes():
    lengths = np.arange(300, 2500, 37)
    found = members.read_members([np.ones(rows) for rows in lengths], None, "raise", mg.GARCH())
    panels = [panel.rows for panel in found.panels(np.arange(len(lengths)), few_lengths=True)]
    assert len(panels) <= 4 and all(rows.y.shape[1] <= 2 * rows.length.min() for rows in panels)
    assert sorted(np.concatenate([rows.length for rows in panels])) == list(lengths)
