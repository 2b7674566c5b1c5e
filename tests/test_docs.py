"""The manual's code runs, and its reference is complete."""

import re
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import torch_transverse as tt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^ *```python\b.*?\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def run_page(page):
    """Run the blocks in one namespace. Only one that names `AccuracyWarning` may issue it."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # tracebacks show the page's lines
        with warnings.catch_warnings():
            expected = "AccuracyWarning" in block[1]
            warnings.simplefilter("always" if expected else "error", tt.AccuracyWarning)
            exec(compile(padding + textwrap.dedent(block[1]), str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    try:
        run_page(page)
    finally:
        plt.close("all")


def test_a_warning_in_a_later_block_fails_its_page(tmp_path):
    blocks = [
        "import warnings\nfrom torch_transverse import AccuracyWarning as Kind",
        "warnings.warn('unexpected', Kind)",
    ]
    page = tmp_path / "page.md"
    page.write_text("\ntext\n".join(f"```python\n{block}\n```" for block in blocks))
    with pytest.raises(tt.AccuracyWarning, match="unexpected"):
        run_page(page)


def test_the_reference_lists_exactly_the_public_names():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = re.findall(r"^::: torch_transverse\.(\S+)$", reference, re.MULTILINE)
    public = [*tt.__all__, *(f"models.{name}" for name in tt.models.__all__)]
    assert sorted(listed) == sorted(public)


def test_every_example_is_listed():
    listing = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    files = [*ROOT.glob("examples/*.py"), *ROOT.glob("examples/notebooks/*.ipynb")]
    assert [file.name for file in files if f"`{file.name}`" not in listing] == []
