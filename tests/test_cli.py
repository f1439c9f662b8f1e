"""The command line."""

import io
import json
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import mgarch_jax as mg
from mgarch_jax import cli


@pytest.fixture(scope="module")
def fit(ecb):
    return mg.fit(mg.GARCH(), ecb["USD"].iloc[:1000])


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(cli, "_use_compilation_cache", lambda: None)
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
