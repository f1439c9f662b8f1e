"""The command line: `mgarch-jax fit` and `mgarch-jax forecast`."""

import argparse
import io
import json
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mgarch_jax import outputs
from mgarch_jax.core.errors import InputError, check_count
from mgarch_jax.data.alerts import ConvergenceWarning
from mgarch_jax.data.marks import KINDS
from mgarch_jax.data.reading.files import read_file
from mgarch_jax.data.returns import log_returns
from mgarch_jax.data.writing import holds_something
from mgarch_jax.fitted.fit import Fit, load
from mgarch_jax.fitted.fitting import fit
from mgarch_jax.fitted.saving.specs import MOST_NESTING
from mgarch_jax.models import expressions
from mgarch_jax.models.model import Model

_SHORT_NAMES = {
    "cdcc": "DCC(corrected=True)",
    "adcc": "DCC(asymmetric=True)",
    "composite-dcc": "DCC(composite=True)",
    "diagonal-bekk": "BEKK(kind='diagonal')",
    "scalar-bekk": "BEKK(kind='scalar')",
    "cholesky": "CholeskyGARCH",
    "zero": "ZeroMean",
    "constant": "ConstantMean",
    "t": "StudentT",
    "skew-t": "SkewT",
}
# The library's advice names Python's arguments. These are the flags that do the same.
_FLAGS = {
    'missing="keep"': "--keep-missing",
    'missing="drop"': "--drop-missing",
    'nonpositive="': '--nonpositive "',
    'method="': '--method "',
    "method='": "--method '",
    "dayfirst=True or False": "--dayfirst or --monthfirst",
    "yearfirst=True or False": "--yearfirst or --yearlast",
    "dates=False": "--undated",
    "dates=": "--dates ",
    "gaps=": "--gap=",
    'percent="': '--percent "',
    "decimal=": "--decimal ",
    "encoding=": "--encoding",
    "columns=": "--column",
    "sheet=": "--sheet",
    " as x=": " as --x",
    "x_future": "--x",
    "allow_levels=True": "--allow-levels",
    "allow_holes=True": "--allow-holes",
    'join="outer"': "--keep-missing",
    "force=True": "--force",
    "returns=": "--returns ",
    "see mg.log_returns": "add --prices",
    "use them as they are": "leave out --prices",
    "mg.fit_many to fit each alone": "--column to fit one",
    "try start= or a smaller model": "try a smaller model",
    "; check start= and fixed=": "",
    "fit.optima": "the optima of --json",
}
_READING = ("dayfirst", "yearfirst", "decimal", "encoding", "percent", "gaps")
_NOT_CONVERGED, _BAD_INPUT = 1, 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)


def _add_reading(command: argparse.ArgumentParser) -> None:
    for name, other, meaning in (
        ("dayfirst", "monthfirst", "read 01/02 as 1 February"),
        ("yearfirst", "yearlast", "read 18/03/27 as in 2018"),
    ):
        order = command.add_mutually_exclusive_group()
        order.add_argument(f"--{name}", action="store_const", const=True, help=meaning)
        order.add_argument(f"--{other}", action="store_const", const=False, dest=name)
    command.add_argument(
        "--decimal", choices=(".", ","), help="the decimal mark, where it is unclear"
    )
    command.add_argument("--encoding", help="the files' encoding, where it is unclear")
    command.add_argument(
        "--percent", choices=("divide", "drop"), help="divide by 100 at a percent sign, or drop it"
    )
    command.add_argument(
        "--gap", action="append", default=[], dest="gaps", metavar="CODE", help="a code for a gap"
    )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mgarch-jax", description="Fit and forecast GARCH models.", allow_abbrev=False
    )
    commands = parser.add_subparsers(dest="command", required=True)
    fitting = commands.add_parser("fit", help="fit a model to files", allow_abbrev=False)
    fitting.add_argument(
        "files", nargs="+", metavar="FILE", help="one wide file, or one for each asset"
    )
    fitting.add_argument("--model", required=True, help='such as dcc, or "DCC(GJR(), q=2)"')
    fitting.add_argument("--mean", help='zero, constant (the default), or such as "VAR(2)"')
    fitting.add_argument("--dist", help="normal (the default), t, ged, skew-t, or any law's name")
    fitting.add_argument("--method", help="qmle, two-step or ebe; the default is the model's own")
    fitting.add_argument(
        "--search",
        default="global",
        choices=("global", "local"),
        help="seek the highest optimum, or the one nearest to the default start",
    )
    kinds = fitting.add_mutually_exclusive_group()
    kinds.add_argument("--prices", action="store_true", help="take percent log returns first")
    kinds.add_argument("--returns", choices=KINDS, help="what the data are, for a saved fit's risk")
    fitting.add_argument("--allow-levels", action="store_true", help="fit what looks like prices")
    fitting.add_argument("--allow-holes", action="store_true", help="count absent weeks as a row")
    fitting.add_argument("--column", action="append", help="use this column; repeat it for more")
    fitting.add_argument("--sheet", action="append", help="use this sheet; repeat it for more")
    gaps = fitting.add_mutually_exclusive_group()
    gaps.add_argument("--keep-missing", action="store_true", help="use every value, around gaps")
    gaps.add_argument("--drop-missing", action="store_true", help="drop rows with gaps")
    fitting.add_argument(
        "--nonpositive", choices=("differences", "gap"), help="for prices of zero or below"
    )
    fitting.add_argument("--horizon", type=int, metavar="N", help="also forecast N rows ahead")
    fitting.add_argument("--save", type=Path, metavar="F", help="save the fit")
    fitting.add_argument(
        "--plot", type=Path, metavar="F", help="draw the volatilities to an image file"
    )
    for name in outputs.TABLES:
        fitting.add_argument(f"--{name}", type=Path, metavar="F", help="write them to a CSV file")
    fitting.add_argument("--overwrite", action="store_true", help="replace any existing file")
    dates = fitting.add_mutually_exclusive_group()
    dates.add_argument("--dates", metavar="NAME", help="the column of dates, where it is unclear")
    dates.add_argument(
        "--undated", action="store_const", const=False, dest="dates", help="the file has no dates"
    )
    forecasting = commands.add_parser(
        "forecast", help="forecast from a saved fit", allow_abbrev=False
    )
    forecasting.add_argument("saved", metavar="SAVED")
    forecasting.add_argument("--horizon", type=int, default=10, metavar="N")
    for command in (fitting, forecasting):
        command.add_argument("--force", action="store_true", help="forecast from a failed fit too")
        command.add_argument(
            "--x",
            metavar="FILE",
            help="dated regressors, realized measures or slow variables",
        )
        command.add_argument("--x-column", action="append", help="use this column of --x")
        command.add_argument("--json", action="store_true", help="print JSON")
        _add_reading(command)
    return parser


def _specification(flag: str, text: str) -> Any:
    if max(accumulate((c in "([{") - (c in ")]}") for c in text), default=0) > MOST_NESTING:
        raise InputError(f"--{flag} is nested more than the limit of {MOST_NESTING} deep.")
    try:
        return expressions.parse(_SHORT_NAMES.get(text.lower(), text))
    except InputError as error:
        raise InputError(f"--{flag} {text!r}: {str(error).rstrip('.')}.") from None


def _model(options: argparse.Namespace) -> Model:
    texts = {flag: getattr(options, flag) for flag in ("model", "mean", "dist")}
    parts = {flag: _specification(flag, text) for flag, text in texts.items() if text is not None}
    model = parts.pop("model")
    return replace(model, **parts) if isinstance(model, Model) else Model(model, **parts)


def _reading(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _READING}


def _returns(options: argparse.Namespace) -> tuple[pd.DataFrame, Any]:
    """The data, and what to do about its gaps."""
    if options.nonpositive and not options.prices:
        raise InputError("--nonpositive is for --prices.")
    data = read_file(
        options.files,
        columns=options.column,
        join="outer" if options.keep_missing or options.drop_missing else "inner",
        allow_holes=options.allow_holes,
        sheet=options.sheet,
        dates=options.dates,
        **_reading(options),
    )
    missing: Any = "keep" if options.keep_missing else "drop" if options.drop_missing else "raise"
    if options.prices:
        data = log_returns(
            data,
            missing=missing,
            nonpositive=options.nonpositive or "raise",
            allow_holes=options.allow_holes,
        )
    return data, "keep" if missing == "raise" and options.nonpositive == "gap" else missing


def _regressors(options: argparse.Namespace) -> pd.DataFrame | None:
    if options.x is None and options.x_column:
        raise InputError("--x-column needs --x.")
    if options.x is None:
        return None
    return read_file(options.x, columns=options.x_column, **_reading(options))


def _forecast(result: Fit, options: argparse.Namespace) -> Any:
    is_needless = result.model.volatility.unforeseen_columns and options.command == "fit"
    x_future = None if is_needless else _regressors(options)
    return result.forecast(options.horizon, x_future=x_future, force=options.force)


def _fit(options: argparse.Namespace) -> tuple[Fit, list[str]]:
    """The fit, and the files that were left as they were because it failed."""
    model = _model(options)
    paths = {kind: path for kind in outputs.KINDS if (path := getattr(options, kind))}
    outputs.check_paths(paths, [*options.files, *[options.x] * bool(options.x)])
    data, missing = _returns(options)
    if not options.overwrite:
        outputs.check_replaceable(paths, data)
    if options.correlations and data.shape[1] < 2:
        raise InputError("--correlations needs two or more series.")
    result = fit(
        model,
        data,
        options.method,
        _regressors(options),
        missing=missing,
        search=options.search,
        returns=options.returns,
        allow_levels=options.allow_levels,
        allow_holes=options.allow_holes,
    )
    kept = []
    for kind, path in paths.items():
        if result.converged or not holds_something(path):
            outputs.write(result, kind, path)
        else:
            kept.append(str(path))
    return result, kept


def _plain(value: Any) -> Any:
    """For JSON, which has no NaN."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _report(result: Fit, options: argparse.Namespace) -> str:
    is_wanted = options.horizon is not None and (result.converged or options.force)
    ahead = _forecast(result, options) if is_wanted else None
    if not options.json:
        parts: list[Any] = [ahead] * (ahead is not None)
        if options.command == "fit":
            summary = result.summary()
            parts.insert(0, replace(summary, notes=list(map(_with_flags, summary.notes))))
        return "\n\n".join(map(str, parts))
    report: dict[str, Any] = {
        "columns": list(map(str, result.columns)),
        "status": result.status.name,
    }
    report |= {
        name: getattr(result, name) for name in ("converged", "nobs", "loglik", "aic", "bic")
    }
    if options.command == "fit":
        report["parameters"] = result.table().to_dict("index")
        report["optima"] = result.optima.to_dict("records")
    if ahead is not None:
        mean = ahead.mean.to_numpy().reshape(options.horizon, -1)
        report["forecast"] = {
            "exact": ahead.exact,
            "mean": mean,
            "covariance": ahead.covariance,
            "note": ahead.note,
        }
    return json.dumps(_plain(report), indent=1)


def _with_flags(text: str) -> str:
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    return text


def _say(kind: str, message: object) -> None:
    print(f"mgarch-jax: {kind}: {_with_flags(' '.join(str(message).split()))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        # A Windows pipe cannot spell every column's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            options = _parser().parse_args(argv)
            check_count("--horizon", 1 if options.horizon is None else options.horizon, 1)
            result, kept = _fit(options) if options.command == "fit" else (load(options.saved), [])
            print(_report(result, options))
        except (InputError, OSError) as error:
            _say("error", error)
            return _BAD_INPUT
    if not result.converged:
        note = f" It did not replace {', '.join(kept)}." * bool(kept)
        _say("error", f"the fit did not converge: {result.status.message}.{note}")
    return 0 if result.converged else _NOT_CONVERGED
