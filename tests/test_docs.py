"""The manual's code runs, and its API page is complete."""

import re
from pathlib import Path

import pytest

import mgarch_jax as mg

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::mgarch_jax.MGARCHWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_cleanly(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)),
        {"__name__": __name__},
    )
    assert capsys.readouterr().out or list(tmp_path.iterdir())


def test_every_public_name_is_documented():
    words = set(
        re.findall(
            r"\w+", (ROOT / "docs/api.md").read_text() + (ROOT / "docs/models.md").read_text()
        )
    )
    assert {*mg.__all__, *(name for name in vars(mg.Fit) if not name.startswith("_"))} <= words
