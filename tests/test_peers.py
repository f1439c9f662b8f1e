"""Results of rugarch, BEKKs and rmgarch on the ECB returns, and of arch on its own data.

`data/peers_ecb.json` holds the R packages' figures, with their versions and conventions.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from arch import arch_model
from arch.data import sp500
from numpy.testing import assert_allclose

import mgarch_jax as mg

PEERS = json.loads((Path(__file__).parent / "data" / "peers_ecb.json").read_text())
NAMES = {
    "mu": "mu",
    "omega": "omega",
    "alpha1": "alpha[1]",
    "beta1": "beta[1]",
    "gamma1": "gamma[1]",
    "delta": "delta",
    "shape": "nu",
}


def first(process, **options):
    return mg.Model(process, init="first", **options)


# The model, its own names, and the tolerances on the log-likelihood and on the estimates. The wide
# ones are where rugarch starts its recursion differently, as its notes in the file say.
RUGARCH = {
    "sGARCH_norm": (first(mg.GARCH()), {}, 1e-4, 2e-5),
    "gjrGARCH_norm": (first(mg.GJR()), {}, 1e-4, 2e-5),
    "eGARCH_norm": (first(mg.EGARCH()), {"alpha1": "gamma[1]", "gamma1": "alpha[1]"}, 1e-3, 1e-4),
    "iGARCH_norm": (first(mg.IGARCH()), {}, 1e-4, 2e-5),
    "sGARCH_std": (first(mg.GARCH(), dist=mg.StudentT()), {}, 1e-4, 1e-3),
    "sGARCH_ged": (first(mg.GARCH(), dist=mg.GED()), {}, 1e-4, 1e-4),
    "sGARCHM_norm": (
        first(mg.GARCH(), mean=mg.InMean(of="std")),
        {"archm": "lambda[1]"},
        1e-2,
        5e-4,
    ),
    "apARCH_norm": (first(mg.APARCH()), {}, 1.0, 2e-2),
    "TGARCH_norm": (first(mg.TARCH()), {"eta11": "gamma[1]"}, 1.0, 5e-3),
    "csGARCH_norm": (first(mg.ComponentGARCH()), {"eta11": "rho", "eta21": "phi"}, 1.0, 1e-2),
}


@pytest.mark.parametrize("name", RUGARCH)
def test_rugarch(ecb, name):
    (model, renamed, loglik_tolerance, tolerance), peer = (
        RUGARCH[name],
        PEERS["univariate"]["fits"][name],
    )
    fit, names = mg.fit(model, ecb["JPY"]), NAMES | renamed
    assert fit.converged
    assert_allclose(fit.loglik, peer["loglik"], atol=loglik_tolerance, rtol=0)
    estimates = dict(
        zip(
            (label for _, label in fit._record.labels(False)),
            fit._record.estimates(False),
            strict=True,
        )
    )
    assert_allclose(
        [estimates[names[key]] for key in peer["coef"]], list(peer["coef"].values()), atol=tolerance
    )
    assert_allclose(fit.forecast(10).volatility, peer["forecast_sigma"], rtol=max(tolerance, 2e-4))
    if "se_hessian" in peer:
        errors = fit.table("hessian")["std_error"][[names[key] for key in peer["se_hessian"]]]
        assert_allclose(errors, list(peer["se_hessian"].values()), rtol=0.05)
    if "sign_bias" in peer:
        assert_allclose(
            mg.diagnostics.sign_bias(fit)["statistic"].abs(),
            list(peer["sign_bias"].values()),
            rtol=1e-3,
        )


def test_rugarch_arma(ecb):
    peer = PEERS["univariate"]["fits"]["ARMA11_sGARCH_norm"]
    coef, y = peer["coef"], ecb["JPY"].to_numpy()
    # rugarch scores the first row as e = y - mu, which is what a row at mu before it gives.
    fit = mg.fit(first(mg.GARCH(), mean=mg.VARMA(1, 1)), np.append(coef["mu"], y))
    mean = {name: value.item() for name, value in fit.params["mean"].items()}
    assert_allclose(fit.loglik, peer["loglik"], atol=1e-3, rtol=0)
    assert_allclose(mean["mu"] / (1 - mean["phi"]), coef["mu"], atol=1e-4)
    assert_allclose([mean["phi"], mean["theta"]], [coef["ar1"], coef["ma1"]], atol=5e-3)
    assert_allclose(fit.forecast(10).volatility, peer["forecast_sigma"], rtol=2e-4)


@pytest.mark.parametrize(
    ("process", "options"),
    [(mg.GARCH(), {}), (mg.GJR(), {"o": 1}), (mg.EGARCH(), {"vol": "EGARCH", "o": 1})],
)
def test_arch(process, options):
    y = 100 * sp500.load()["Adj Close"].pct_change()
    peer = arch_model(y.dropna(), **options).fit(disp="off", tol=1e-12)
    fit = mg.fit(mg.Model(process, init="backcast"), y)
    # arch holds its backcast at the sample mean, where ours follows the estimated mean.
    assert_allclose(fit.loglik, peer.loglikelihood, atol=0.02, rtol=0)
    ours = {**fit.params["mean"], **fit.params["volatility"]}
    assert_allclose(
        [ours[name.removesuffix("[1]")].item() for name in peer.params.index],
        peer.params,
        atol=2e-4,
    )


@pytest.mark.xdist_group("bekks")
@pytest.mark.parametrize("name", ["full_N2", "full_N3", "full_N5", "diag_N2", "scalar_N2"])
def test_bekks(ecb, name):
    peer, y = PEERS["bekk"]["fits"][name], ecb.iloc[:, : int(name[-1])]
    kind = {"full": "full", "diag": "diagonal", "scalar": "scalar"}[name[:-3]]
    fit = mg.fit(first(mg.BEKK(kind=kind), mean=mg.ZeroMean()), y - y.mean())
    assert fit.converged
    assert fit.loglik >= peer.get("best_known_loglik", peer["loglik"]) - 0.001
    ours, errors = fit.params["volatility"], fit.std_errors("opg")["volatility"]
    for key, expected in peer["params"].items():
        value, error = ours[key.upper()], errors[key.upper()]
        if key in "ab":
            value, error = value[0, 0, 0] ** 2, 2 * value[0, 0, 0] * error[0, 0, 0]
        their_error, error = np.array(peer["se_opg"][key]), np.nan_to_num(np.squeeze(error))
        # BEKKs stops short of the optimum, by up to a quarter of a standard error.
        assert (abs(np.squeeze(value) - expected) <= 0.25 * their_error).all()
        assert_allclose(error, their_error, rtol=0.05)
    assert_allclose(fit.covariance[-1], peer["H_last"], atol=1e-3)
    assert_allclose(fit.forecast(10).covariance, peer["forecast_H"], atol=1e-3)


@pytest.mark.xdist_group("rmgarch")
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("dcc_mvnorm", first(mg.DCC())),
        ("dcc_mvt", first(mg.DCC(), dist=mg.StudentT())),
        ("adcc_mvnorm", first(mg.DCC(asymmetric=True))),
    ],
)
def test_rmgarch(ecb, name, model):
    peer, fit = PEERS["dcc"]["fits"][name], mg.fit(model, ecb)
    coef, ours = peer["coef"], fit.params["volatility"]
    assert fit.converged
    assert_allclose(fit.loglik, peer["loglik"], atol=1, rtol=0)
    for key in set("abg") & set(ours):
        assert_allclose(ours[key], coef[f"[Joint]dcc{key}1"], atol=5e-4)
    for key, theirs in (("omega", "omega"), ("alpha", "alpha1"), ("beta", "beta1")):
        assert_allclose(
            ours["margins"][key].ravel(),
            [coef[f"[{column}].{theirs}"] for column in ecb],
            atol=2e-5,
        )
    if "nu" in fit.params["dist"]:
        assert_allclose(fit.params["dist"]["nu"], coef["[Joint]mshape"], atol=0.02)
    assert_allclose(fit.forecast(len(peer["forecast_H"])).covariance, peer["forecast_H"], atol=3e-4)
