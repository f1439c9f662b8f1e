"""Run the code of the README and the guides, and write what it prints and draws into them.

Name some pages, or none for all.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parents[1]
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("guides/*.md"))]
# A block of code, with any block of output after it.
_BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)


def with_output(text: str) -> str:
    """The page, with what each block of code prints now."""
    names = {"__name__": __name__}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[1], names)
        output = re.sub(r" +\n", "\n", printed.getvalue())
        return f"```python\n{block[1]}```\n" + f"\n```text\n{output}```\n" * bool(output)

    return _BLOCK.sub(run, text)


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with contextlib.chdir(DOCS if page.name == "README.md" else page.parent):
            page.write_text(with_output(page.read_text()))
