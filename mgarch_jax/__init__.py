"""Multivariate GARCH models, estimated with JAX."""

from mgarch_jax import datasets, diagnostics, evaluate, extend, plot, risk
from mgarch_jax.analysis.results import TestResult
from mgarch_jax.core.compilation import compiler_options
from mgarch_jax.core.errors import InputError
from mgarch_jax.data.alerts import (
    ConvergenceWarning,
    DataWarning,
    IndefiniteWarning,
    InvertibilityWarning,
    MGARCHWarning,
)
from mgarch_jax.data.csv_files import read_csv
from mgarch_jax.data.returns import log_returns
from mgarch_jax.estimation.status import Status
from mgarch_jax.fitted.fit import Fit, load
from mgarch_jax.fitted.fitting import fit
from mgarch_jax.fitted.properties import properties
from mgarch_jax.models.catalogue import (
    AGARCH,
    APARCH,
    BEKK,
    CCC,
    DCC,
    DVEC,
    ECCC,
    EGARCH,
    EWMA,
    GARCH,
    GED,
    GJR,
    GOGARCH,
    IGARCH,
    NARCH,
    OGARCH,
    QGARCH,
    TARCH,
    VAR,
    VARMA,
    VEC,
    CholeskyGARCH,
    ComponentGARCH,
    ConstantCovariance,
    ConstantMean,
    FactorGARCH,
    GeneralizedT,
    Independent,
    InMean,
    Model,
    Normal,
    SkewT,
    StudentT,
    ZeroMean,
)
from mgarch_jax.pure.fitting import constrain, estimate, std_errors, unconstrain
from mgarch_jax.pure.passes import filter, forecast, loglik, simulate, to_vec
from mgarch_jax.studies.backtest import Backtest, backtest
from mgarch_jax.studies.batch import fit_many
from mgarch_jax.studies.monte_carlo import monte_carlo
from mgarch_jax.studies.selection import select

__version__ = "0.1.0"

__all__ = [
    "AGARCH",
    "APARCH",
    "BEKK",
    "CCC",
    "DCC",
    "DVEC",
    "ECCC",
    "EGARCH",
    "EWMA",
    "GARCH",
    "GED",
    "GJR",
    "GOGARCH",
    "IGARCH",
    "NARCH",
    "OGARCH",
    "QGARCH",
    "TARCH",
    "VAR",
    "VARMA",
    "VEC",
    "Backtest",
    "CholeskyGARCH",
    "ComponentGARCH",
    "ConstantCovariance",
    "ConstantMean",
    "ConvergenceWarning",
    "DataWarning",
    "FactorGARCH",
    "Fit",
    "GeneralizedT",
    "InMean",
    "IndefiniteWarning",
    "Independent",
    "InputError",
    "InvertibilityWarning",
    "MGARCHWarning",
    "Model",
    "Normal",
    "SkewT",
    "Status",
    "StudentT",
    "TestResult",
    "ZeroMean",
    "backtest",
    "compiler_options",
    "constrain",
    "datasets",
    "diagnostics",
    "estimate",
    "evaluate",
    "extend",
    "filter",
    "fit",
    "fit_many",
    "forecast",
    "load",
    "log_returns",
    "loglik",
    "monte_carlo",
    "plot",
    "properties",
    "read_csv",
    "risk",
    "select",
    "simulate",
    "std_errors",
    "to_vec",
    "unconstrain",
]
