"""Chapter 4 of Kastner (2006): the ATX and the DAX under CCC, DVEC, BEKK and DCC.

Name any of the parts to run only those: var, ccc, dvec, bekk, coefficients, forecasts.
"""

import sys
import time
from itertools import product

import jax
import numpy as np
import pandas as pd
from third_party import data_folder

import mgarch_jax as mg

MEAN = mg.VAR(1, diagonal=True)
ORDERS = [(1, 0), (2, 0), (3, 0), *product((1, 2, 3), repeat=2)]
FORMS = ("scalar", "vector", "matrix")
# The thesis leaves these opening rows out of its in-sample losses (section 4.7.3).
SETTLING_ROWS = 332

# Tables 4.4, 4.5, 4.8 and 4.10. Pairs are ATX, DAX; matrices run down their columns.
THESIS = {
    "CCC": {
        "mu": [0.00079153, 0.00091768],
        "phi": [0.09707496, -0.02583484],
        "omega": [0.00000313, 0.00000080],
        "alpha": [0.06750091, 0.06098339],
        "beta": [0.89674024, 0.93710688],
    },
    "DCC": {
        "mu": [0.00080285, 0.00099349],
        "phi": [0.09003532, -0.01550337],
        "omega": [0.00000316, 0.00000091],
        "alpha": [0.07057884, 0.06824717],
        "beta": [0.89424746, 0.93071103],
        "a": [0.01527278],
        "b": [0.96201186],
    },
    "DVEC": {
        "mu": [0.00072540, 0.00087019],
        "phi": [0.09253095, -0.02613145],
        "C": [0.00146003, 0.00103090, 0.00070481],
        "root of A": [0.22133182, 0.20256135, 0.15787331],
        "b": [0.92655579],
        "nu": [9.528223],
    },
    "BEKK(2,1)": {
        "mu": [0.00071072, 0.00090894],
        "phi": [0.09806248, -0.02634346],
        "C": [0.00183625, 0.00099985, 0.00087351],
        "A1": [0.26245554, 0.12858682, 0.00638890, 0.01531479],
        "A2": [0.03741888, -0.09872095, 0.05923639, 0.30557655],
        "B": [0.94303484, -0.01123108, -0.00871062, 0.95513583],
        "nu": [9.888383],
    },
}


def atx_dax(folder):
    """Decimal log returns, without the days on which the ATX close merely repeats."""
    closes = mg.read_file(folder / "atx_dax_close_1992_2006.csv")
    return mg.log_returns(closes[closes["ATX"].diff() != 0]) / 100


def student(process):
    return mg.Model(process, MEAN, mg.StudentT())


MODELS = {
    "CCC": (student(mg.CCC()), "qmle"),
    "DCC": (mg.Model(mg.DCC(margin_dist=mg.StudentT()), MEAN), None),
    "DVEC": (student(mg.DVEC(a="matrix", b="scalar")), None),
    "BEKK(2,1)": (student(mg.BEKK(2, 1)), None),
}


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
    """The thesis fits a full VAR, each order to its own rows."""
    models = {p: mg.Model(mg.ConstantCovariance(), mg.VAR(p)) for p in range(1, 11)}
    fits = {p: mg.fit(model, y) for p, model in models.items()}
    rows = {p: {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic} for p, fit in fits.items()}
    print(f"\nTable 4.2: VAR(p)\n{pd.DataFrame(rows).T.round(2)}", flush=True)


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


def as_in_the_thesis(params):
    own, lower = params["volatility"], np.tril_indices(2)
    found = {**params["mean"], **own, **own.get("margins", {}), **params["dist"]}
    found["phi"] = np.diag(found["phi"][0])
    if "C" in own:
        found["C"] = own["C"][lower]
    if "B" in own:
        found |= {"A1": own["A"][0].T, "A2": own["A"][1].T, "B": own["B"][0].T}
    elif "A" in own:
        found["root of A"] = np.linalg.cholesky(own["A"][0])[lower]
    return found


def coefficients(y):
    def listed(values):
        return ", ".join(f"{value:.3g}" for value in np.ravel(values))

    print("\n| Model | Parameter | Ours | The thesis |\n|---|---|---|---|")
    for name, (model, method) in MODELS.items():
        ours = as_in_the_thesis(mg.fit(model, y, method).params)
        for at, (key, values) in enumerate(THESIS[name].items()):
            print(f"| {name * (not at)} | {key} | {listed(ours[key])} | {listed(values)} |")


def losses(source, first=0):
    units = {"mae": 1e-4, "mse": 1e-7, "hmse": 10}
    return {k: mg.evaluate.loss(source, k).iloc[first:].mean() / unit for k, unit in units.items()}


def forecasts(y):
    inside, outside = {}, {}
    for name, (model, method) in MODELS.items():
        inside[name] = losses(mg.fit(model, y, method), SETTLING_ROWS)
        began = time.perf_counter()
        test = mg.backtest(model, y, -664, method=method, progress=False)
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
        "coefficients": coefficients,
        "forecasts": forecasts,
    }
    for name in sys.argv[1:] or parts:
        parts[name](atx_dax(data_folder()))
