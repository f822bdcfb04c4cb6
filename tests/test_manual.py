"""The manual's examples, run as a reader would: in order, in an empty folder."""

import doctest
import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import ctrldesign
from ctrldesign.guidance import shapers
from ctrldesign.methods.registry import METHODS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(toml|python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem
)
def test_the_examples_run(page, tmp_path, monkeypatch, quick_compiler):
    """A whole spec that opens with `# name.toml` is saved for the later blocks. Any other must pass."""
    monkeypatch.chdir(tmp_path)
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            Path("example.py").write_text(text)
            runpy.run_path("example.py")
        elif language == "sh":
            for line in filter(
                None, (shlex.split(each, comments=True) for each in text.splitlines())
            ):
                command = [sys.executable, "-m", *line] if line[0] == "ctrldesign" else line
                done = subprocess.run(command, capture_output=True, text=True)
                assert done.returncode == 0, done.stdout + done.stderr
        elif named := re.match(r"# (\w+\.toml)\n", text):
            Path(named[1]).write_text(text)
        elif "[plant]" in text and "[scenarios" in text:
            Path("example.toml").write_text(text)
            assert ctrldesign.load("example.toml").run().passed


@pytest.mark.slow
def test_the_notebook_goes_from_a_model_to_a_report(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(ROOT / "docs" / "python_control_to_report.ipynb", as_version=4)
    nbformat.validate(notebook)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert (tmp_path / "reports" / "servo" / "report.pdf").read_bytes().startswith(b"%PDF")
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    assert sum("image/png" in each.get("data", {}) for each in outputs) == 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
            ]


@pytest.mark.parametrize("name", [each.model_fields["method"].default for each in METHODS])
def test_every_method_has_a_page_with_its_use_equations_example_and_limits(name):
    text = (ROOT / "docs" / "methods" / f"{name}.md").read_text()
    headings = set(re.findall(r"^## (.*)", text, re.MULTILINE))
    assert headings >= {"When to choose it", "Equations", "Example", "Limits"}
    assert any(
        f'method = "{name}"' in each and "[scenarios" in each for _, each in BLOCK.findall(text)
    )
    assert f"({name}.md)" in (ROOT / "docs" / "methods" / "index.md").read_text()


def test_the_architecture_page_lists_the_layers_that_are_enforced():
    layers = re.search(r"^layers = \[(.*?)^\]", (ROOT / "pyproject.toml").read_text(), re.S | re.M)[
        1
    ]
    section = (ROOT / "docs" / "architecture.md").read_text().split("\n## ")[1]
    table = re.findall(r"^\| (`.*?) \|", section, re.M)
    assert re.findall(r"\w+", " ".join(table)) == re.findall(r"\w+", layers)[1:]


def test_the_docstrings_example_runs():
    assert doctest.testmod(shapers) == (0, 1)


def test_the_readme_and_the_manual_have_at_most_50000_words():
    """As `wc -w` counts them, so code and the bars of tables count too."""
    texts = [page.read_text() for page in PAGES]
    for notebook in (ROOT / "docs").rglob("*.ipynb"):
        texts += ["".join(cell["source"]) for cell in json.loads(notebook.read_text())["cells"]]
    assert sum(len(text.split()) for text in texts) <= 50_000
