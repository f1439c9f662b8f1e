"""Why the RMSE exceeds the mean standard error in Darolles, Francq and Laurent's design.

The gap is in the variance equations. The first of those is a plain GARCH, which fits in
milliseconds, so this tries it with each start and each kind of standard error.
"""

import mgarch_jax as mg

KINDS = ("robust", "hessian", "expected", "opg")
estimators = {"default": {}} | {kind: {"start": "true", "kind": kind} for kind in KINDS}
model = mg.Model(mg.GARCH(), mg.ZeroMean())
study = mg.monte_carlo(
    model,
    {"omega": 0.1, "alpha": 0.1, "beta": 0.8, "nu": 7.0},
    designs={"dist": {"normal": mg.Normal(), "t(7)": mg.StudentT()}, "n": [1000, 2000]},
    fit_model={name: {"model": model, **own} for name, own in estimators.items()},
    replications=2000,
    key=0,
)
table = study.table(
    0.9, ["bias", "rmse", "mean_std_error", "median_std_error", "too_high", "too_low"]
)
table["excess"] = table["rmse"] - table["mean_std_error"]
print(table.query("parameter == 'beta[1]'").round(4).to_string())
