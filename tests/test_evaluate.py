"""Losses and comparisons of forecasts: against arch, by hand and by simulation."""

from types import SimpleNamespace

import numpy as np
from arch.bootstrap import MCS
from numpy.testing import assert_allclose

import mgarch_jax as mg


def test_size_and_power_of_the_confidence_set():
    samples = np.random.default_rng(0).normal(size=(400, 500, 4)) + np.array([0, 0, 0, 0.35])
    kept = np.array(
        [
            mg.evaluate.model_confidence_set(losses, seed, draws=250)["included"]
            for seed, losses in enumerate(samples)
        ]
    )
    assert_allclose(kept[:, :3].all(1).mean(), 0.9, atol=3 * np.sqrt(0.09 / len(samples)))
    assert kept[:, 3].mean() < 0.05


def test_the_confidence_set_agrees_with_arch():
    losses = np.random.default_rng(0).normal(size=(600, 4)) + np.array([0, 0.02, 0.12, 0.4])
    peer = MCS(losses, 0.1, reps=5000, block_size=5, method="R", bootstrap="circular", seed=0)
    peer.compute()
    ours = mg.evaluate.model_confidence_set(losses, 0)
    assert_allclose(ours["p_value"], peer.pvalues.sort_index()["Pvalue"], atol=0.025)
    assert list(ours.index[ours["included"]]) == sorted(peer.included)


def test_losses_by_hand():
    source = SimpleNamespace(
        residuals=np.array([[1.0, 2.0]] * 2), covariance=np.array([[[2.0, 1.0], [1.0, 2.0]]] * 2)
    )
    expected = {
        "mae": 5 / 4,
        "mse": 7 / 4,
        "hmae": 3.5 / 4,
        "hmse": 3.25 / 4,
        "qlike": np.log(3) + 2,
    }
    assert_allclose(
        [mg.evaluate.loss(source, kind).mean() for kind in expected], list(expected.values())
    )
    assert_allclose(mg.evaluate.loss_by_element(source, "mse"), [[1, 1], [1, 4]])
