"""The package stays easy to find one's way in. The import check guards its order."""

import importlib
from pathlib import Path

import pytest
from surface import MODULES

import mgarch_jax as mg

PACKAGE = Path(mg.__file__).parent


@pytest.mark.parametrize("name", MODULES)
def test_a_public_module_imports_by_its_own_name(name):
    assert importlib.import_module(f"mgarch_jax.{name}") is getattr(mg, name)


def test_no_folder_holds_more_than_twenty_modules():
    folders = [marker.parent for marker in PACKAGE.rglob("__init__.py")]
    assert max(len(list(folder.glob("*.py"))) for folder in folders) <= 20
