"""The libraries for files are loaded only by what needs them."""

import subprocess
import sys

import platformdirs

from mgarch_jax.compiling import folder


def test_the_front_door_imports_neither():
    code = "import sys; sys.modules.update(charset_normalizer=None, platformdirs=None)\n"
    code += "import mgarch_jax as mg; from mgarch_jax.compiling import folder\n"
    code += "print(mg.fit.__name__, mg.read_file.__name__, folder.location())"
    said = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert said.split() == ["fit", "read_file", "None"]


def test_the_cache_is_where_the_platform_keeps_them(monkeypatch, tmp_path):
    monkeypatch.delenv("MGARCH_JAX_CACHE")
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda name, **_: tmp_path / name)
    assert folder.location() == tmp_path / "mgarch-jax" / "programs"
