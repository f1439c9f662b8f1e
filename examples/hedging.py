"""The beta-hedging study of Darolles, Francq and Laurent on the 12 French industries.

Each model is refitted every 250 days on all earlier rows, or as often as the argument says.
"""

import sys

import pandas as pd
from third_party import data_folder

import mgarch_jax as mg

MODELS = {
    "C-CHAR": mg.CholeskyGARCH("constant"),
    "CHAR": mg.CholeskyGARCH("product"),
    "CCC": mg.CCC(),
    "DCC": mg.DCC(),
}

if __name__ == "__main__":
    refit_every = int(sys.argv[1]) if sys.argv[1:] else 250
    factors = mg.read_file(data_folder() / "french_3_factors_daily_1994_2016.csv")
    industries = mg.read_file(data_folder() / "french_12_industry_vw_daily_1994_2016.csv")
    rows, earlier = {}, None
    for name in industries:
        y = factors[["Mkt-RF", "SMB", "HML"]].assign(**{name: industries[name] - factors["RF"]})
        earlier = moving = mg.fit(MODELS["CHAR"], y, reuse=earlier)
        tests = {
            label: mg.backtest(model, y, -1678, refit_every=refit_every, progress=False)
            for label, model in MODELS.items()
        }
        errors = pd.DataFrame(
            {label: mg.risk.tracking_error(test.betas(), y, name) for label, test in tests.items()}
        )
        kept = mg.evaluate.model_confidence_set(errors**2, 0, size=0.2, draws=10_000, block=5)
        turnover = {label: mg.risk.beta_turnover(tests[label].betas()) for label in ("CHAR", "DCC")}
        ratios = turnover["CHAR"] / turnover["DCC"]
        rows[name] = {
            "status": moving.status.name,
            "lyapunov": moving.invertibility,
            "gain": moving.loglik - mg.fit(MODELS["C-CHAR"], y).loglik,
            **{f"t {label}": mg.evaluate.mean_test(errors[label]).statistic for label in errors},
            "mse CHAR/DCC": (errors["CHAR"] ** 2).mean() / (errors["DCC"] ** 2).mean(),
            "confidence set": " ".join(kept.index[kept["included"]]),
            **{f"turnover {factor}": ratio for factor, ratio in ratios.items()},
            "failed refits": sum((~test.refits["converged"]).sum() for test in tests.values()),
        }
    print(pd.DataFrame(rows).T.infer_objects().round(3).to_string())
