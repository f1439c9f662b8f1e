"""Write what a release promises to keep: `python record_release.py FOLDER`, under that release.

A folder's saved files, once written, never change. Only the latest release keeps its interface.
"""

import json
import sys
from pathlib import Path

import numpy as np
from surface import promised

import mgarch_jax as mg

TRUTH = {"mu": 0.0, "omega": 0.1, "alpha": 0.15, "beta": 0.75}
STUDY = {"n": 150, "key": 3, "progress": False}
PATHS = ("mean", "residuals", "covariance")


def fits():
    returns = mg.log_returns(mg.datasets.ecb_rates())
    y, later = returns.iloc[2250:2550], returns.iloc[2550:2560]
    pair, t = y[["USD", "JPY"]], mg.StudentT()
    yield "garch-rivals", mg.fit(mg.GARCH(), np.random.default_rng(11).standard_t(3, 500))
    yield "dcc-gaps", mg.fit(mg.DCC(), pair.mask(np.eye(300, 2, -40, bool)), missing="keep")
    in_berlin = y["GBP"].tz_localize("dateutil/Europe/Berlin")
    yield "garch-dateutil-zone", mg.fit(mg.GARCH(), in_berlin)
    yield "egarch-t", mg.fit(mg.Model(mg.EGARCH(), dist=t), y["JPY"].to_period("D"))
    found = mg.fit(mg.GJR(), y["JPY"], x=y["USD"], fixed={"mu": 0.0})
    yield "gjr-regressor-updated", found.update(later["JPY"], x=later["USD"])
    yield "ccc-aparch-t", mg.fit(mg.Model(mg.CCC(mg.APARCH()), dist=t), pair)
    yield "ccc-egarch-t", mg.fit(mg.Model(mg.CCC(mg.EGARCH()), dist=t), pair)
    yield "adcc", mg.fit(mg.DCC(asymmetric=True), y[["USD", "JPY", "AUD"]])
    yield "bekk", mg.fit(mg.BEKK(), pair)
    yield "vec", mg.fit(mg.VEC(), pair)
    yield "ogarch", mg.fit(mg.OGARCH(2), y[["USD", "JPY", "AUD"]])
    yield "cholesky", mg.fit(mg.CholeskyGARCH("product"), pair)


def record(folder):
    (folder / "interface.json").write_text(
        "{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in promised().items())
        + "\n}\n"
    )
    for name, fit in fits():
        fit.save(folder / f"{name}.fit")
        values = {path: np.asarray(getattr(fit, path)) for path in PATHS}
        values |= {"loglik": fit.loglik, "estimates": fit.table()["estimate"].to_numpy()}
        values["rivals"] = fit.optima["loglik"].to_numpy()
        np.savez_compressed(folder / f"{name}.npz", **values)
    mg.monte_carlo(mg.GARCH(), TRUTH, replications=20, checkpoint=folder / "study.jsonl", **STUDY)
    whole = mg.monte_carlo(mg.GARCH(), TRUTH, replications=120, **STUDY)
    np.savez_compressed(folder / "study.npz", loglik=whole.loglik, estimates=whole.estimates)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
