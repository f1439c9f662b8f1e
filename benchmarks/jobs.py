"""The benchmark's jobs. Each maps a contender to a function from data to its log-likelihood.

Imports happen inside the functions, so that a cold time includes only what its contender needs.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

OURS = "mgarch-jax"
ECB = Path(__file__).parents[1] / "mgarch_jax" / "data" / "ecb_rates.csv.gz"
# The runner sets this, to time both searches in one process.
OPTIONS = {"search": "global"}


class Job(NamedTuple):
    data: Callable[[], np.ndarray]
    contenders: dict[str, Callable[[np.ndarray], float]]
    baseline: tuple[str, float] | None = None  # a peer that cannot run here, with its seconds


def data_folder():
    """Of the third-party data: see docs/validation.md."""
    return Path(os.environ["MGARCH_JAX_DATA"])


def columns(path, count):
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, count + 1), ndmin=2)


def ecb(n, rows=None):
    return lambda: 100 * np.diff(np.log(columns(ECB, n)), axis=0)[:rows]


def demeaned(load):
    return lambda: (y := load()) - y.mean(0)


def stocks(n, rows=2500):
    name = "us_stocks_250_daily_logret_2002_2012.csv"
    return lambda: columns(data_folder() / name, n)[:rows]


def realized():
    """The SPY's returns and realized kernel."""
    table = 100 * columns(data_folder() / "spy_realized_2002_2008.csv", 2)
    return table[:, :1], table[:, 1:]


def past_months(y, lags=12):
    """For each row, the log volatilities of the last blocks of 21 rows, as a slow variable."""
    levels = np.log([block.std() for block in np.array_split(y, range(21, len(y) - 1, 21))])
    ages = np.arange(len(y))[:, None] // 21 - np.arange(1, lags + 1)
    return np.where(ages < 0, levels[0], levels[ages % len(levels)])


def dummy(y):
    """One in the middle third of the rows."""
    return (3 * np.arange(len(y)) // len(y) == 1).astype(float)[:, None]


def with_x(load, x):
    return lambda: (y := load(), x(y))


def simulated(count=1000, rows=2000):
    z, h = np.random.default_rng(0).normal(size=(rows, count)), np.ones(count)
    for row in z:
        row *= np.sqrt(h)
        h = 0.05 + 0.1 * row**2 + 0.85 * h
    return np.ascontiguousarray(z.T)


def factor_panel(count=1000, rows=1250):
    """Each series loads on one factor, whose changing variance moves their correlations."""
    factor, *own = simulated(count + 1, rows)
    return (np.random.default_rng(1).uniform(0.5, 1.2, (count, 1)) * factor + own).T


def ragged(count=50):
    return [y[: 2000 + 10 * i] for i, y in enumerate(simulated(count, 2500))]


def ours(specification, then=None, reads_loglik=True):
    """`specification` is the model as a user writes it."""
    models = []

    def run(y):
        import mgarch_jax as mg

        models[:] = models or [eval(specification, vars(mg))]
        y, x = y if isinstance(y, tuple) else (y, None)
        fit = mg.fit(models[0], y, x=x, **OPTIONS)
        assert fit.converged, fit.status
        if then:
            then(fit)
        return fit.loglik if reads_loglik else np.nan

    return run


def ours_in_batch(samples):
    import mgarch_jax as mg

    return sum(fit.loglik for fit in mg.fit_many(mg.GARCH(), samples, **OPTIONS))


def errors_and_forecast(fit):
    return fit.std_errors(), fit.forecast(10)


def scivol(y):
    import scivol

    return (scivol.GARCH(1, 1) + scivol.Normal()).fit(y.ravel() - y.mean()).loglikelihood


def arch(y, **options):
    from arch import arch_model

    return arch_model(y.ravel(), **options).fit(disp="off").loglikelihood


def multigarch(**options):
    def run(y):
        import multigarch

        return multigarch.DCC(mean="constant", n_jobs=1, **options).fit(y).loglik_

    return run


def multiarch(se):
    def run(y):
        import multiarch
        import pandas as pd

        return multiarch.DCC(pd.DataFrame(y)).fit(se=se).loglik

    return run


def pymgarch(y):
    import pandas as pd
    import pymgarch

    return pymgarch.BEKK("diagonal").fit(pd.DataFrame(y), compute_se=False).loglikelihood


def loop(contender):
    return lambda samples: sum(map(contender, samples))


FULL_BEKK = ours('Model(BEKK(), ZeroMean(), init="first")')
DCC = {OURS: ours("DCC()"), "multigarch": multigarch(method="full")}

PEERS = {
    "garch": Job(ecb(1, 5030), {OURS: ours("GARCH()"), "scivol": scivol, "arch": arch}),
    "figarch": Job(
        ecb(1, 5030),
        {OURS: ours('Model(FIGARCH(), init="backcast")'), "arch": partial(arch, vol="FIGARCH")},
    ),
    "dcc-5": Job(stocks(5), {**DCC, "multiarch": multiarch(None)}),
    "dcc-20": Job(stocks(20), DCC),
    "dcc-100": Job(stocks(100), DCC),
    "dcc-20-errors": Job(
        stocks(20),
        {OURS: ours("DCC()", lambda fit: fit.std_errors()), "multiarch": multiarch("two-step")},
    ),
    "composite-100": Job(
        stocks(100),
        {OURS: ours("DCC(composite=True)"), "multigarch": multigarch(method="cl", low_memory=True)},
    ),
    "diagonal-bekk-5": Job(
        stocks(5), {OURS: ours('BEKK(kind="diagonal", targeting=True)'), "pymgarch": pymgarch}
    ),
    "bekk-2": Job(demeaned(ecb(2)), {OURS: FULL_BEKK}, ("R's BEKKs", 5.1)),
    "bekk-5": Job(demeaned(ecb(5)), {OURS: FULL_BEKK}, ("R's BEKKs", 55.0)),
    "garch-1000": Job(simulated, {OURS: ours_in_batch, "scivol": loop(scivol), "arch": loop(arch)}),
    "garch-50-lengths": Job(ragged, {OURS: loop(ours("GARCH()")), "scivol": loop(scivol)}),
}

SCALE = {
    **{
        f"composite-{n}-full": Job(
            stocks(n, None), {OURS: ours("DCC(composite=True)", errors_and_forecast)}
        )
        for n in (25, 50, 100, 250)
    },
    **{
        f"ogarch-{n}-full": Job(stocks(n, None), {OURS: ours("OGARCH(5)", errors_and_forecast)})
        for n in (25, 50, 100, 250)
    },
    "composite-1000": Job(
        factor_panel, {OURS: ours("DCC(composite=True)", errors_and_forecast, False)}
    ),
    "composite-1000-loglik": Job(factor_panel, {OURS: ours("DCC(composite=True)")}),
    "dcc-100-errors": Job(stocks(100, None), {OURS: ours("DCC()", lambda fit: fit.std_errors())}),
    **{
        f"garch-{rows}-rows": Job(lambda rows=rows: simulated(1, rows).T, {OURS: ours("GARCH()")})
        for rows in (20_000, 200_000)
    },
}

FAMILIES = {
    name.lower(): Job(ecb(n, 2500), {OURS: ours(f"{name}()")})
    for n, names in (
        (1, "IGARCH EWMA GJR AGARCH QGARCH APARCH TARCH NARCH EGARCH ComponentGARCH"),
        (2, "VEC"),
        (3, "ConstantCovariance CCC ECCC DVEC FactorGARCH OGARCH GOGARCH CholeskyGARCH"),
    )
    for name in names.split()
}

NO_X = "ConstantMean(regressors=())"
# Each has its specification, its number of series and what makes its `x`.
FURTHER = {
    "figarch-2500": ("FIGARCH()", 1, None),
    "midas": ("GARCHMIDAS()", 1, past_months),
    "johnson": ("Model(GARCH(), dist=JohnsonSU())", 1, None),
    "copula": ("Model(DCC(), dist=Copula(StudentT(), JohnsonSU()))", 2, None),
    "mixed-means": ("Model(DCC(), (VAR(1), VARMA(1, 1)))", 2, None),
    "dcc-spillover": ("DCC(Spillover(asymmetric=True))", 2, None),
    "deco": ("DCC(equicorrelation=True)", 3, None),
    "dcc-nonlinear": ('DCC(shrinkage="nonlinear")', 3, None),
    "dcc-kendall": ('DCC(target="kendall")', 2, None),
    **{
        f"{name.lower()}-x": (f"Model({name}(regressors=(0,)), {NO_X})", 2, dummy)
        for name in ("DCC", "ECCC", "DVEC", "BEKK", "VEC")
    },
    "dvec-symmetric": ('DVEC(a="symmetric", b="symmetric")', 2, None),
    "factor-likelihood": ('FactorGARCH(loadings="likelihood")', 3, None),
    "cholesky-lags": ('CholeskyGARCH("product", beta_lags=(2, 1))', 2, None),
}
FAMILIES["realized"] = Job(realized, {OURS: ours("RealizedGARCH()")})
FAMILIES |= {
    name: Job(with_x(ecb(n, 2500), x) if x else ecb(n, 2500), {OURS: ours(model)})
    for name, (model, n, x) in FURTHER.items()
}

GROUPS = {"peers": PEERS, "scale": SCALE, "families": FAMILIES}
JOBS = PEERS | SCALE | FAMILIES
