"""The manual's code prints what the manual shows, and its API page is complete."""

import re
from decimal import Decimal
from pathlib import Path

import pytest
import refresh

import mgarch_jax as mg

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in page.read_text()
]
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


# Another processor's rounding can send one of their many fits to another optimum.
STUDIES = ("monte-carlo.md", "trained-models.md", "panel.md")


def assert_prints_the_same(found, shown, is_study):
    """Each number to its last digit or to 0.2%, which is as far as machines' optima differ."""
    share, digits = (0.05, 10) if is_study else (2e-3, 1.5)
    assert NUMBER.sub(" ", found).split() == NUMBER.sub(" ", shown).split()
    for new, old in zip(NUMBER.findall(found), NUMBER.findall(shown), strict=True):
        last_digit = 10.0 ** min(Decimal(new).as_tuple().exponent, Decimal(old).as_tuple().exponent)
        assert float(new) == pytest.approx(float(old), rel=share, abs=digits * last_digit)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::mgarch_jax.MGARCHWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_cleanly(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    found = refresh.with_output(text)
    assert "```text" in found or list(tmp_path.iterdir())
    if page in refresh.PAGES:
        assert_prints_the_same(found, text, page.name in STUDIES)
        shown = re.findall(r"\((?:docs/)?(\w+\.png)\)", text)
        assert sorted(shown) == sorted(picture.name for picture in tmp_path.iterdir())


def test_every_public_name_is_in_the_manual():
    names = ("api", "models", "one-series", "several-series")
    words = set(re.findall(r"\w+", " ".join((ROOT / f"docs/{n}.md").read_text() for n in names)))
    assert {*mg.__all__, *(name for name in vars(mg.Fit) if not name.startswith("_"))} <= words
