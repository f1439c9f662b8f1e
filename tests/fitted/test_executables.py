"""Kept programs give the same results, and whatever goes wrong costs only a compilation."""

import os
import shutil
import threading
import time
from functools import wraps
from pathlib import Path

import jax
import numpy as np
import pytest
from own_model import CappedGARCH
from processes import run

import mgarch_jax as mg
from mgarch_jax.compiling import folder, keys, running, waiting
from mgarch_jax.compiling.program import Program
from mgarch_jax.core.compat import serialised
from mgarch_jax.fitted import host

PARAMS = {"mu": 0.0, "omega": 0.1, "alpha": 0.1, "beta": 0.8}


def afresh(call):
    """As a new process would run it."""
    running.forget()
    jax.clear_caches()
    found = call()
    for thread in threading.enumerate():
        if thread.name == "mgarch-jax compiler":
            thread.join()
    return found


def persistence(model=None, params=PARAMS):
    return afresh(lambda: mg.properties(model or mg.GARCH(), params).persistence)


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("MGARCH_JAX_CACHE", str(tmp_path / "kept"))
    return tmp_path / "kept"


@pytest.fixture
def entry(place):
    persistence()
    (path,) = place.iterdir()
    return path


def test_a_kept_program_is_private_and_needs_no_compilation(entry, compilations):
    assert persistence() == pytest.approx(0.9) and not compilations
    assert not (entry.stat().st_mode | entry.parent.stat().st_mode) & 0o077


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(path.read_bytes()[:200]),
        lambda path: path.write_bytes(b""),
        lambda path: path.chmod(0o666),
        lambda path: path.parent.chmod(0o777),
    ],
    ids=["truncated", "empty", "shared entry", "shared folder"],
)
def test_a_damaged_or_shared_entry_is_not_loaded(entry, spoil, compilations):
    spoil(entry)
    assert persistence() == pytest.approx(0.9) and len(compilations) == 1


@pytest.mark.parametrize(
    "broken",
    ["os.replace", "tempfile.mkstemp", "jax.experimental.serialize_executable.serialize"],
)
def test_a_failure_to_keep_a_program_leaves_nothing_behind(place, broken, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(broken, fail)
    assert persistence() == pytest.approx(0.9) and not list(place.glob("*"))


def test_a_program_that_sorts_is_kept_however_soon_it_runs(place, monkeypatch):
    to_bytes, program = serialised.to_bytes, Program(lambda x: jax.numpy.sort(x), (), False)
    monkeypatch.setattr(serialised, "to_bytes", lambda code: time.sleep(0.2) or to_bytes(code))
    with host.float64():
        assert afresh(lambda: program(np.array([2.0, 1.0])).tolist()) == [1.0, 2.0]
    assert len(list(place.glob("*"))) == 1


@pytest.mark.parametrize("is_late", [False, True], ids=["at once", "while running"])
def test_a_kept_program_that_fails_to_run_is_replaced(entry, is_late, monkeypatch, compilations):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function wrapped_add not found")

    class Pending:
        is_ready, block_until_ready = lambda _: True, fail

    sound, key = serialised.from_bytes, entry.stem
    folder.write(entry.parent, key, b"spoilt")
    broken = (lambda *_: Pending()) if is_late else fail
    monkeypatch.setattr(
        serialised,
        "from_bytes",
        lambda code, args: broken if code == b"spoilt" else sound(code, args),
    )
    assert persistence() == pytest.approx(0.9) and len(compilations) == 1
    assert persistence() == pytest.approx(0.9) and len(compilations) == 1


def test_another_model_or_setting_is_another_entry(entry):
    assert persistence(mg.GARCH(2, 1)) == pytest.approx(1.0)
    with jax.default_matmul_precision("float32"):
        persistence()
    assert len(list(entry.parent.iterdir())) == 3


def test_a_default_device_is_served_the_kept_programs(entry, compilations):
    with jax.default_device(jax.devices()[0]):
        assert persistence() == pytest.approx(0.9) and not compilations


def test_code_from_elsewhere_is_never_kept_or_served(entry, monkeypatch):
    persistence(CappedGARCH(), PARAMS | {"cap": 9.0})
    monkeypatch.setattr(mg.GARCH, "feedback", lambda _, coefs, level: coefs["beta"] * level / 2)
    assert persistence() == pytest.approx(0.5) and list(entry.parent.iterdir()) == [entry]


def test_a_patch_that_borrows_a_methods_names_is_not_kept(place, monkeypatch):
    feedback = mg.extend.Univariate.feedback
    halved = wraps(feedback)(lambda *arguments: feedback(*arguments) / 2)
    monkeypatch.setattr(mg.extend.Univariate, "feedback", halved)
    assert persistence() == pytest.approx(0.5) and not place.exists()


@pytest.mark.slow
def test_jaxs_own_cache_spoils_no_kept_program(place, tmp_path):
    program = "print(mg.fit(mg.GARCH(), mg.log_returns(mg.datasets.ecb_rates()).USD[:256]).loglik)"
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    theirs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    first = run(program, MGARCH_JAX_CACHE="off", **theirs)
    assert run(program, **theirs) == run(program) == first


def test_source_that_changed_after_the_import_is_not_kept(place, monkeypatch):
    monkeypatch.setattr(keys, "IMPORTED_AT", 0.0)
    assert persistence() == pytest.approx(0.9) and not place.exists()


def test_the_least_recently_used_go_first_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "LARGEST_BYTES", 2 * (32 + 100))
    (tmp_path / "notes").write_bytes(bytes(1000))
    for age, key in enumerate("ab"):
        folder.write(tmp_path, key, bytes(100))
        os.utime(tmp_path / f"{key}.program", (age, age))
    assert folder.read(tmp_path, "a") == bytes(100)
    folder.write(tmp_path, "c", bytes(100))
    assert {path.stem for path in tmp_path.iterdir()} == {"a", "c", "notes"}


def test_the_pure_functions_keep_nothing_and_it_can_be_turned_off(place, monkeypatch, tmp_path):
    mg.loglik(mg.GARCH(), PARAMS, np.ones(7))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MGARCH_JAX_CACHE", "off")
    persistence()
    assert not list(tmp_path.iterdir())


def test_a_long_wait_speaks_only_to_someone_who_is_watching(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "_PATIENCE", 0.0)
    with waiting.waiting_for("compiling"):
        time.sleep(0.05)
    assert not capsys.readouterr().err
    monkeypatch.setattr(waiting, "_is_watched", lambda: True)
    with waiting.waiting_for("compiling"):
        said = next(err for _ in range(500) if time.sleep(0.01) or (err := capsys.readouterr().err))
    assert "mgarch-jax: compiling" in said


@pytest.mark.slow
def test_an_edit_to_a_models_source_is_never_served_the_old_program(place, tmp_path):
    copy = shutil.copytree(Path(mg.__file__).parent, tmp_path / "copy" / "mgarch_jax")
    program = f"print(round(mg.properties(mg.GARCH(), {PARAMS}).persistence, 6))"
    options = {"PYTHONPATH": str(copy.parent), "PYTHONSAFEPATH": "1"}
    assert run("", **options) == "" and not place.exists()
    assert run(program, **options).strip() == "0.9" and list(place.iterdir())
    source = copy / "models" / "univariate" / "base.py"
    source.write_text(source.read_text().replace('["beta"] * level', '["beta"] * level / 2'))
    assert run(program, **options).strip() == "0.5"


FAMILIES = """
import jax
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: compiled.append(fun_name) if "backend" in event else None
)
y = mg.log_returns(mg.datasets.ecb_rates()).iloc[2200:2456]
for name in NAMES:
    process = getattr(mg, name)()
    width = 1 if isinstance(process, mg.extend.Univariate) else 2
    fit = mg.fit(process, y.iloc[:, :width], search="local")
    print(fit.loglik, fit.table()["std_error"].tolist(), fit.forecast(2).covariance.tolist())
print("COMPILED", [any(part in name for name in compiled) for part in ("in_turn", "inference")])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        pytest.param(names.split(), marks=pytest.mark.xdist_group(names), id=names)
        for names in ("BEKK EGARCH APARCH ECCC CholeskyGARCH", "DCC GARCH DVEC VEC GOGARCH")
    ],
)
def test_every_family_loads_in_a_fresh_process_with_the_same_results(names, place):
    first, again = (run(f"NAMES = {names}\n{FAMILIES}").split("COMPILED") for _ in range(2))
    assert first[0] == again[0]
    assert (first[1].strip(), again[1].strip()) == ("[True, True]", "[False, False]")
