"""A grid of designs, estimators and statistics, beside its cells and its fits one by one."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mgarch_jax as mg
from mgarch_jax.compiling import running
from mgarch_jax.core import device
from mgarch_jax.studies.monte_carlo import batches, designs

slow = pytest.mark.slow
PARAMS = {"mu": 0.0, "omega": 0.1, "alpha": 0.1, "beta": 0.6}
GRID = {"n": [320, 512], "gamma": [0, 0.4]}
FIELDS = ("estimates", "std_errors", "loglik", "statistics")
STORED = Path(__file__).parents[1] / "promises"


def study(params=PARAMS, **options):
    usual = {
        "replications": 24,
        "key": 3,
        "fit_model": {"free": mg.GJR(), "warm": {"start": "true"}},
        "statistics": {"Wald": mg.statistics.wald("gamma[1]")},
        "progress": False,
    }
    return mg.monte_carlo(mg.GJR(), params, **usual | options)


def assert_same(first, second, **tolerance):
    for field in (*FIELDS, "status"):
        pd.testing.assert_frame_equal(
            getattr(first, field), getattr(second, field), check_exact=not tolerance, **tolerance
        )
    pd.testing.assert_series_equal(first.true, second.true)


def sample(model, params, key, index, rows):
    key = jax.random.fold_in(jax.random.key(key), index)
    return np.asarray(mg.simulate(model, params, key, rows, burn=500).returns)


@pytest.fixture(scope="module")
def grid():
    return study(designs=GRID)


def test_two_lengths_and_two_starts_share_one_program(grid, compilations):
    programs = [signature.static[0] for signature in running._executables]
    assert programs.count(batches._fit) == programs.count(batches._analyse) == 1
    study(designs=GRID | {"gamma": [0.1, 0.2]}, replications=2)
    assert not compilations
    assert batches.shared_lengths([250, 500, 600, 1000]) == {
        1000: 1000,
        600: 1000,
        500: 1000,
        250: 250,
    }


def test_each_design_variable_is_a_level(grid):
    table = grid.table()
    assert table.index.names == ["n", "gamma", "method", "parameter"]
    assert list(table["true"].xs("gamma[1]", level="parameter")) == [0, 0, 0.4, 0.4] * 2
    assert grid.estimates.index.names == ["n", "gamma", "replication"]
    assert grid.failures.index.names == ["n", "gamma", "method"] and len(grid.failures) == 8
    assert grid.cell(n=512).designs.to_dict("list") == {"gamma": [0, 0.4]}
    rates = grid.rejections()["rate"].xs(512, level="n")
    assert (rates[0] < 0.2).all() and (rates[0.4] > 0.7).all()


@slow
def test_a_padded_cell_is_its_own_study_and_its_own_fits(grid):
    cell, params = grid.cell(n=320, gamma=0.4), PARAMS | {"gamma": 0.4}
    assert_same(cell, study(params, n=320), rtol=1e-3, atol=1e-5)
    fit = mg.fit(mg.GJR(), sample(mg.GJR(), params, 3, 5, 320))
    assert_allclose(cell.estimates["free"].loc[5], fit.table()["estimate"], rtol=1e-4)
    assert_allclose(cell.statistics["free"].loc[5], fit.wald_test("gamma[1]")[1:4], rtol=1e-3)
    assert_allclose(cell.replication(5, "free").loglik, fit.loglik, rtol=1e-10)


def test_a_list_or_a_table_gives_the_cells_one_by_one(grid):
    rows = [{"gamma": 0, "n": 320}, {"gamma": 0.4, "n": 320}, {"gamma": 0.4}, {"gamma": 0}]
    for given in (rows, pd.DataFrame(rows)):
        found = study(designs=given, n=512)
        assert_same(found.cell(n=512, gamma=0.4), grid.cell(n=512, gamma=0.4))


def test_a_checkpoint_grows_by_replications_and_by_cells_and_survives_a_cut(grid, tmp_path):
    path = tmp_path / "grid.jsonl"
    study(designs=GRID | {"gamma": [0.4, 0.2]}, replications=10, checkpoint=path)
    first = path.read_bytes()
    with ThreadPoolExecutor(2) as executor:
        assert_same(study(designs=GRID, checkpoint=path, executor=executor, chunk_size=5), grid)
    whole = path.read_bytes()
    lines = whole[len(first) :].splitlines()
    # Two cells lacked 14 replications, and two lacked all 24.
    assert whole.startswith(first) and len(lines) == 2 * 3 + 2 * 5
    path.write_bytes(whole[: len(whole) - len(b"".join(lines[-6:]))])
    assert_same(study(designs=GRID, checkpoint=path), grid)
    with pytest.raises(mg.InputError, match="other settings"):
        study(designs=GRID, checkpoint=path, key=4)


def test_a_study_saves_and_loads(grid, tmp_path):
    grid.save(tmp_path / "grid")
    grid.save(tmp_path / "grid")
    assert_same(mg.load(tmp_path / "grid"), grid)
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(mg.InputError, match="overwrite=True"):
        grid.save(tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"
    (tmp_path / "cut").write_bytes((tmp_path / "grid").read_bytes()[:-40])
    with pytest.raises(mg.InputError, match="damaged"):
        mg.load(tmp_path / "cut")


def stored_study(**options):
    """The call that wrote the stored files."""
    how = {"hold_back": 20, "statistics": {"loss": mg.statistics.forecast_loss()}, "kind": None}
    how |= {"designs": {"alpha": [0.1, 0.3]}, "fixed": {"mu": 0}, "progress": False}
    return mg.monte_carlo(mg.GARCH(), PARAMS, 192, 3, 0, **how, **options)


def test_stored_files_keep_opening(tmp_path):
    path = Path(shutil.copy(STORED / "format-4.jsonl", tmp_path))
    assert_same(stored_study(checkpoint=path), mg.load(STORED / "format-1.study"))
    assert path.read_bytes() == (STORED / "format-4.jsonl").read_bytes()
    assert json.loads(path.read_text().splitlines()[0])["format"] == 4


@slow
def test_a_loss_is_that_of_the_rows_after_the_fit():
    cell = mg.load(STORED / "format-1.study").cell(alpha=0.3)
    later = sample(mg.GARCH(), PARAMS | {"alpha": 0.3}, 0, 2, 212)[192:]
    fit = cell.replication(2)
    expected = mg.evaluate.loss(fit.update(later)).iloc[-20:].mean()
    assert fit.nobs == 192 and fit.params["mean"]["mu"] == 0
    with device.tracing_for("gpu"):
        side_by_side = stored_study().cell(alpha=0.3)
    for found in (cell, side_by_side):
        assert_allclose(found.statistics.loc[2], expected, rtol=1e-5)


def with_outlier(key, cell):
    y = jax.random.normal(key, (cell["n"],))
    return y.at[cell["row"]].add(cell["size"])


def outliers(statistic, **options):
    return mg.monte_carlo(
        mg.ConstantCovariance(),
        None,
        replications=4,
        key=1,
        designs={"n": [40, 64], "size": [0.0, 8.0], "row": [-1]},
        draw=with_outlier,
        statistics={"own": statistic},
        true=lambda cell: {"mu": cell["size"] / cell["n"]},
        kind=None,
        progress=False,
        **options,
    )


def test_own_draws_and_statistics_see_only_the_real_rows(tmp_path):
    def last(model, params, y, method):
        return {"miss": y[-1, 0] - params["mean"]["mu"][0], "p_value": len(y) / 1000}

    found = outliers(last, checkpoint=tmp_path / "own")
    cell = found.cell(n=40, size=8)
    y = np.array(jax.random.normal(jax.random.fold_in(jax.random.key(1), 3), (40,)))
    y[-1] += 8
    assert_allclose(cell.statistics["qmle"].loc[3], [y[-1] - y.mean(), 0.04], rtol=1e-5)
    assert cell.true["qmle", "mu"] == 0.2 and cell.true.isna().sum() == 1
    assert list(found.rejections()["rate"]) == [1, 1, 0, 0]

    def last(model, params, y):
        return {"miss": y[0, 0], "p_value": 0.5}

    with pytest.raises(mg.InputError, match="has changed"):
        outliers(last, checkpoint=tmp_path / "own")
    found.save(tmp_path / "saved")
    with pytest.raises(mg.InputError, match="cannot hold your own"):
        mg.load(tmp_path / "saved").cell(n=40, size=8).replication(0)


def test_a_failed_fit_is_counted_in_its_cell_and_has_no_statistics():
    def draw(key, cell):
        return cell["scale"] * jax.random.normal(key, (cell["n"],))

    options = {"designs": {"scale": [1.0, 0.0]}, "draw": draw, "kind": None, "progress": False}
    with pytest.warns(mg.ConvergenceWarning, match=r"\(0.0, 'qmle'\): 3"):
        found = mg.monte_carlo(
            mg.ConstantCovariance(), None, 64, 3, 0, statistics={"one": lambda *_: 1}, **options
        )
    assert list(found.failures) == [0, 3] and list(found.statistics.count()) == [3]


def cells(given, model, params):
    return designs.read_cells(given, mg.Model(model), params, 100, None, 0)


def test_a_cell_may_change_the_law_the_model_an_entry_or_the_number_of_series():
    laws = {"normal": {}, "t(5)": {"dist": mg.StudentT(), "nu": 5}}
    grid = {"model": [mg.GARCH(), mg.GJR()], "law": laws}
    found = cells(grid, mg.GARCH(), PARAMS | {"gamma": 0.2})
    assert [list(cell.design.labels.values()) for cell in found[1:3]] == [
        ["GARCH(1, 1)", "t(5)"],
        ["GJR(1, 1)", "normal"],
    ]
    assert found[3].model == mg.Model(mg.GJR(), dist=mg.StudentT())
    assert found[3].params["dist"] == {"nu": 5} and found[3].params["volatility"]["gamma"] == 0.2
    assert "gamma" not in found[0].params["volatility"] and not found[0].params["dist"]
    rows = [{"R[0,1]": 0.3, "omega": 0.2, "1.beta[1]": 0.5}, {"R": np.eye(3)}]
    two, three = cells(rows, mg.CCC(), PARAMS | {"R": np.eye(2)})
    assert_allclose(two.params["volatility"]["R"], [[1, 0.3], [0.3, 1]])
    margins = two.params["volatility"]["margins"]
    assert_allclose([margins["omega"], margins["beta"][:, 0]], [[0.2, 0.2], [0.6, 0.5]])
    assert three.params["mean"]["mu"].shape == (3,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"designs": GRID | {"gama": [0]}}, "Did you mean 'gamma'"),
        ({"designs": GRID, "params": PARAMS | {"nu": 5}}, "params has 'nu'"),
        ({"designs": GRID, "n": 100}, "Leave out the argument n"),
        ({"designs": {"gamma": [0]}}, "n must be"),
        ({"designs": GRID | {"gamma": 0.1}}, "list of values"),
        ({"designs": GRID | {"gamma": [0, 0]}}, "same cell twice"),
        ({"designs": GRID | {"gamma": []}}, "dict of lists"),
        ({"designs": GRID | {"method": ["qmle"]}}, "cannot be called"),
        ({"designs": GRID | {"psi": [0]}, "x": np.arange(600.0)}, "600 rows"),
        ({"designs": GRID, "fit_model": {"t": {"knid": None}}}, "Did you mean 'kind'"),
        ({"designs": GRID, "methods": ["qmle", "ebe"]}, "give each estimator"),
        ({"designs": GRID, "fit_model": mg.GARCH()}, "this model lacks"),
        ({"designs": GRID, "fit_model": mg.EGARCH(), "start": "true"}, "process that draws"),
        ({"designs": GRID, "statistics": {"q": mg.statistics.portmanteau}}, "Call one"),
        ({"designs": GRID, "statistics": {"f": lambda m, p, y: np.mean(np.array(y))}}, "pure"),
        ({"designs": GRID, "draw": lambda key, cell: jnp.ones(7)}, "7 rows"),
        (
            {"designs": GRID | {"size": [1]}, "draw": lambda _, c: jnp.ones(c["n"])},
            "no draw= reads",
        ),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(mg.InputError, match=message):
        study(**options, checkpoint=tmp_path / "study")
    assert not list(tmp_path.iterdir())
