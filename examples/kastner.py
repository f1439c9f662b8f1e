"""Chapter 4 of Kastner (2006): the ATX and the DAX under CCC, DVEC, BEKK and DCC.

Name any of the parts to run only those: var, ccc, dvec, bekk, forecasts.
"""

import sys
import time
from itertools import product

import jax
import pandas as pd
from third_party import data_folder

import mgarch_jax as mg

MEAN = mg.VAR(1, diagonal=True)
ORDERS = [(1, 0), (2, 0), (3, 0), *product((1, 2, 3), repeat=2)]
FORMS = ("scalar", "vector", "matrix")


def atx_dax(folder):
    """Decimal log returns, without the days on which the ATX close merely repeats."""
    closes = mg.read_csv(folder / "atx_dax_close_1992_2006.csv")
    return mg.log_returns(closes[closes["ATX"].diff() != 0]) / 100


def student(process):
    return mg.Model(process, MEAN, mg.StudentT())


def grid(title, models, y):
    """Each key is a tuple of orders, so one model nests another if none of its own is smaller."""
    rows = {}
    for key, model in models.items():
        fit = mg.fit(model, y, "qmle")
        rows[key] = {
            "loglik": fit.loglik,
            "k": fit.n_params,
            "aic": fit.aic,
            "bic": fit.bic,
            "status": fit.status.name,
        }
        jax.clear_caches()
    for key, row in rows.items():
        nested = [other["loglik"] for at, other in rows.items() if all(map(int.__le__, at, key))]
        row["below_nested"] = max(nested) - row["loglik"]
    print(f"\n{title}\n{pd.DataFrame(rows).T.infer_objects().round(3).to_string()}", flush=True)


def var_grid(y):
    means = {f"VAR({p})": mg.VAR(p, diagonal=True) for p in range(1, 11)}
    candidates = {name: mg.Model(mg.ConstantCovariance(), mean) for name, mean in means.items()}
    print(f"\nTable 4.2, on common rows\n{mg.select(candidates, y)}", flush=True)


def ccc_grid(y):
    for dist in (mg.Normal(), mg.StudentT()):
        grid(
            f"Table 4.3: CCC(p, q), {dist}",
            {order: mg.Model(mg.CCC(mg.GARCH(*order)), MEAN, dist) for order in ORDERS},
            y,
        )


def dvec_grid(y):
    keys = product(range(3), range(3), (1, 2), (1, 2))
    models = {(a, b, p, q): student(mg.DVEC(p, q, FORMS[a], FORMS[b])) for a, b, p, q in keys}
    grid("Table 4.7: DVEC by a, b (0 scalar, 1 vector, 2 matrix), p and q", models, y)


def bekk_grid(y):
    grid("Table 4.9: BEKK(p, q)", {order: student(mg.BEKK(*order)) for order in ORDERS}, y)


def losses(source):
    units = {"mae": 1e-4, "mse": 1e-7, "hmse": 10}
    return {kind: mg.evaluate.loss(source, kind).mean() / unit for kind, unit in units.items()}


def forecasts(y):
    models = {
        "CCC": (mg.CCC(), "qmle"),
        "DCC": (mg.DCC(), None),
        "DVEC": (mg.DVEC(a="matrix", b="scalar"), None),
        "BEKK(2,1)": (mg.BEKK(2, 1), None),
    }
    inside, outside = {}, {}
    for name, (process, method) in models.items():
        inside[name] = losses(mg.fit(student(process), y, method))
        began = time.perf_counter()
        test = mg.backtest(student(process), y, -664, method=method, progress=False)
        outside[name] = losses(test) | {
            "failures": (~test.refits["converged"]).sum(),
            "seconds": time.perf_counter() - began,
        }
    for title, table in (("4.15: in sample", inside), ("4.19: out of sample", outside)):
        print(
            f"\nTable {title} (MAE 1e-4, MSE 1e-7, HMSE 10)\n{pd.DataFrame(table).T.round(4)}",
            flush=True,
        )


if __name__ == "__main__":
    parts = {
        "var": var_grid,
        "ccc": ccc_grid,
        "dvec": dvec_grid,
        "bekk": bekk_grid,
        "forecasts": forecasts,
    }
    for name in sys.argv[1:] or parts:
        parts[name](atx_dax(data_folder()))
