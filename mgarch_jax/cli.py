"""The command line: `mgarch-jax fit` and `mgarch-jax forecast`."""

import argparse
import io
import json
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mgarch_jax import plot
from mgarch_jax.core.errors import InputError, check_count
from mgarch_jax.data.alerts import ConvergenceWarning
from mgarch_jax.data.files import read_file
from mgarch_jax.data.returns import log_returns
from mgarch_jax.fitted.fit import Fit, load
from mgarch_jax.fitted.fitting import fit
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
    "decimal=": "--decimal ",
    "encoding=": "--encoding",
    "columns=": "--column",
    "sheet=": "--sheet",
    " as x=": " as --x",
    "x_future": "--x",
    "see mg.log_returns": "add --prices",
    "use them as they are": "leave out --prices",
    "mg.fit_many to fit each alone": "--column to fit one",
    "try start= or a smaller model": "try a smaller model",
    "; check start= and fixed=": "",
    "fit.optima": "the optima of --json",
}
_TABLES = ("volatilities", "correlations")
_NOT_CONVERGED, _BAD_INPUT = 1, 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)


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
    fitting.add_argument("--prices", action="store_true", help="take percent log returns first")
    fitting.add_argument("--column", action="append", help="use this column; repeat it for more")
    fitting.add_argument("--sheet", help="the sheet of a workbook, by its name")
    gaps = fitting.add_mutually_exclusive_group()
    gaps.add_argument("--keep-missing", action="store_true", help="use every value, around gaps")
    gaps.add_argument("--drop-missing", action="store_true", help="drop rows with gaps")
    fitting.add_argument(
        "--nonpositive", choices=("differences", "gap"), help="for prices of zero or below"
    )
    order = fitting.add_mutually_exclusive_group()
    order.add_argument(
        "--dayfirst", action="store_const", const=True, help="read 01/02 as 1 February"
    )
    order.add_argument("--monthfirst", action="store_const", const=False, dest="dayfirst")
    fitting.add_argument(
        "--decimal", choices=(".", ","), help="the decimal mark, where it is unclear"
    )
    fitting.add_argument("--encoding", help="the files' encoding, where it is unclear")
    fitting.add_argument("--horizon", type=int, metavar="N", help="also forecast N rows ahead")
    fitting.add_argument("--save", type=Path, metavar="F", help="save the fit")
    fitting.add_argument(
        "--plot", type=Path, metavar="F", help="draw the volatilities to an image file"
    )
    for name in _TABLES:
        fitting.add_argument(f"--{name}", type=Path, metavar="F", help="write them to a CSV file")
    forecasting = commands.add_parser(
        "forecast", help="forecast from a saved fit", allow_abbrev=False
    )
    forecasting.add_argument("saved", metavar="SAVED")
    forecasting.add_argument("--horizon", type=int, default=10, metavar="N")
    for command in (fitting, forecasting):
        command.add_argument(
            "--x",
            metavar="FILE",
            help="dated regressors, realized measures or slow variables",
        )
        command.add_argument("--x-column", action="append", help="use this column of --x")
        command.add_argument("--json", action="store_true", help="print JSON")
    return parser


def _specification(flag: str, text: str) -> Any:
    try:
        return expressions.parse(_SHORT_NAMES.get(text.lower(), text))
    except InputError as error:
        raise InputError(f"--{flag} {text!r}: {str(error).rstrip('.')}.") from None


def _model(options: argparse.Namespace) -> Model:
    texts = {flag: getattr(options, flag) for flag in ("model", "mean", "dist")}
    parts = {flag: _specification(flag, text) for flag, text in texts.items() if text is not None}
    model = parts.pop("model")
    return replace(model, **parts) if isinstance(model, Model) else Model(model, **parts)


def _check_outputs(options: argparse.Namespace) -> None:
    given = (getattr(options, name) for name in ("save", "plot", *_TABLES))
    outputs = [path.resolve() for path in given if path]
    inputs = [*options.files, *[options.x] * bool(options.x)]
    for path in outputs:
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(
                f"Cannot write {str(path)!r}: it must be a file in a folder that exists."
            )
        if outputs.count(path) > 1 or any(path == Path(file).resolve() for file in inputs):
            raise InputError(
                f"Writing {str(path)!r} would overwrite another of this command's files."
            )


def _returns(options: argparse.Namespace) -> tuple[pd.DataFrame, Any]:
    """The data, and what to do about its gaps."""
    if options.nonpositive and not options.prices:
        raise InputError("--nonpositive is for --prices.")
    data = read_file(
        options.files,
        columns=options.column,
        join="outer" if options.keep_missing else "inner",
        dayfirst=options.dayfirst,
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
    )
    missing: Any = "keep" if options.keep_missing else "drop" if options.drop_missing else "raise"
    if options.prices:
        data = log_returns(data, missing=missing, nonpositive=options.nonpositive or "raise")
    return data, "keep" if missing == "raise" and options.nonpositive == "gap" else missing


def _regressors(options: argparse.Namespace) -> pd.DataFrame | None:
    if options.x is None and options.x_column:
        raise InputError("--x-column needs --x.")
    reading: Any = {
        name: getattr(options, name, None) for name in ("dayfirst", "decimal", "encoding")
    }
    return None if options.x is None else read_file(options.x, columns=options.x_column, **reading)


def _forecast(result: Fit, options: argparse.Namespace) -> Any:
    is_needless = result.model.volatility.unforeseen_columns and options.command == "fit"
    return result.forecast(options.horizon, x_future=None if is_needless else _regressors(options))


def _fit(options: argparse.Namespace) -> Fit:
    model = _model(options)
    _check_outputs(options)
    figure = _figure(options.plot) if options.plot else None
    data, missing = _returns(options)
    if options.correlations and data.shape[1] < 2:
        raise InputError("--correlations needs two or more series.")
    result = fit(
        model, data, options.method, _regressors(options), missing=missing, search=options.search
    )
    if options.save:
        result.save(options.save)
    if options.volatilities:
        result.volatility.to_csv(options.volatilities, encoding="utf-8")
    if options.correlations:
        table = result.pairs()
        table.columns = [f"{first}/{second}" for first, second in table.columns]
        table.to_csv(options.correlations, encoding="utf-8")
    if figure is not None:
        plot.volatility(result, ax=figure.subplots())
        figure.savefig(options.plot, dpi=150)
    return result


def _figure(path: Path) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError('--plot needs Matplotlib: pip install "mgarch-jax[plot]"') from None
    figure = Figure(figsize=(9, 4), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"--plot {path} needs an image's ending, such as .png or .pdf.")
    return figure


def _plain(value: Any) -> Any:
    """For JSON, which has no NaN."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _report(result: Fit, options: argparse.Namespace) -> str:
    ahead = None if options.horizon is None else _forecast(result, options)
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
            result = _fit(options) if options.command == "fit" else load(options.saved)
            print(_report(result, options))
        except (InputError, OSError) as error:
            _say("error", error)
            return _BAD_INPUT
    if not result.converged:
        _say("error", f"the fit did not converge: {result.status.message}.")
    return 0 if result.converged else _NOT_CONVERGED
