"""The command line."""

import io
import json
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import mgarch_jax as mg
from mgarch_jax import cli


@pytest.fixture(scope="module")
def fit(ecb):
    return mg.fit(mg.GARCH(), ecb["USD"].iloc[:1000])


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    mg.datasets.ecb_rates().iloc[:1001].to_csv("rates.csv")
    return lambda command: (cli.main(command.split()), *capsys.readouterr())


def test_fit_then_forecast_from_the_command_line(run, fit):
    code, out, err = run(
        "fit rates.csv --model garch --prices --column USD --horizon 3 --save f --plot p.png --json"
    )
    assert (code, err) == (0, "") and Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(out)["loglik"] == fit.loglik
    assert (
        json.loads(run("forecast f --horizon 3 --json")[1])["forecast"]["covariance"]
        == fit.forecast(3).covariance.tolist()
    )
    assert "alpha[1]" in run("fit rates.csv --model garch --prices --column USD")[1]


@pytest.mark.parametrize(
    "command",
    [
        "fit absent.csv --model dcc",
        "fit rates.csv --model dc",
        "fit rates.csv --model garch --prices",
        "fit rates.csv --model dcc --save rates.csv",
        "fit rates.csv --model dcc --horizon 0",
        "fit rates.csv --model dcc --plot p.csv",
        "forecast rates.csv",
        "forecast absent",
        "",
    ],
)
def test_an_error_is_one_line(run, command):
    code, out, err = run(command)
    assert (code, out, err.count("\n")) == (2, "", 1) and err.startswith("mgarch-jax: error:")


def test_a_fit_that_did_not_converge_is_an_error(run, fit):
    mg.Fit(replace(fit._record, status=mg.Status.STALLED)).save("stalled")
    code, _, err = run("forecast stalled")
    assert (code, err.count("\n")) == (1, 1) and "did not converge" in err


def test_a_name_that_the_output_cannot_spell_is_escaped(run, monkeypatch):
    rates = mg.datasets.ecb_rates().iloc[:1001, :1].set_axis(["美元"], axis=1)
    rates.to_csv("chinese.csv", encoding="utf-8")
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", pipe)
    assert run("fit chinese.csv --model garch --prices")[0] == 0
    assert rb"\u7f8e\u5143" in pipe.buffer.getvalue()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("DCC(GJR(), asymmetric=True)", mg.DCC(mg.GJR(), asymmetric=True)),
        (
            "ccc([garch(2, 1), EGARCH], margin_dist=SkewT)",
            mg.CCC((mg.GARCH(2, 1), mg.EGARCH()), margin_dist=mg.SkewT()),
        ),
        ("BEKK(asymmetry='joint', signs=(1, -1))", mg.BEKK(asymmetry="joint", signs=(1, -1))),
        ("ADCC", mg.DCC(asymmetric=True)),
        ("var", mg.VAR()),
    ],
)
def test_a_specification_is_read_from_its_text(text, expected):
    assert cli._specification("model", text) == expected


@pytest.mark.parametrize(
    "text",
    ["print('x')", "GARCH().p", "GARCH(1+1)", "GARCH(r=1)", "DCC(", "GARCH(**{})", "StudentT"],
)
def test_anything_else_is_refused_unrun(run, text):
    code, out, err = run(f"fit rates.csv --prices --model {text}")
    assert (code, out, err.count("\n")) == (2, "", 1)


def test_advice_names_flags(run):
    Path("gaps.csv").write_text("date,a\n2024-01-02,1.5\n2024-01-03,\n2024-01-04,-2.5\n")
    assert "Pass --keep-missing" in run("fit gaps.csv --model garch --prices")[2]
    assert "--nonpositive" in run("fit gaps.csv --model garch --prices --keep-missing")[2]


@pytest.mark.slow
def test_one_command_takes_holidays_to_a_plot_and_correlations(run, data_folder):
    prices = pd.read_csv(
        data_folder / "three_indices_close_with_holidays_2000_2020.csv", index_col=0
    )
    prices.to_csv("indices.csv")
    flags = "--keep-missing --plot p.png --correlations c.csv --volatilities v.csv"
    code, out, _ = run(f"fit indices.csv --model dcc --prices {flags}")
    assert code == 0 and f"sp500 {prices['sp500'].count() - 1}" in out and Path("p.png").exists()
    correlations, volatilities = (pd.read_csv(f"{name}.csv", index_col=0) for name in "cv")
    assert list(correlations.index) == list(volatilities.index) == list(prices.index[1:])
    assert correlations.abs().lt(1).all(axis=None) and correlations["sp500/nasdaq"].mean() > 0.85
