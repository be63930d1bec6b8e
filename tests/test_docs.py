"""Every example in the manual runs, and prints what the manual shows."""

import re
import runpy
from pathlib import Path

import nbclient
import nbformat
import pytest
from support import further

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
README, *WITH_EXAMPLES = (path for path, text in PAGES.items() if "```python" in text)
by_name = lambda path: path.name


@pytest.mark.exhaustive
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=by_name)
def test_notebook_runs_and_is_stored_with_its_plots(path, tmp_path, monkeypatch):
    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    # These compute for longer than they compile.
    if path.stem in ("control", "epidemic", "training"):
        monkeypatch.setenv("XLA_FLAGS", "")
    notebook = nbformat.read(path, as_version=4)
    stored = plots(notebook)
    assert plots(nbclient.execute(notebook, cwd=tmp_path, timeout=300)) == stored > 0


@pytest.mark.lenient
@pytest.mark.parametrize("path", [README, *further(*WITH_EXAMPLES)], ids=by_name)
def test_examples(path, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    blocks = re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", PAGES[path], re.S)
    for code, shown in blocks:
        exec(compile(code, path.name, "exec"), namespace)
        assert capsys.readouterr().out == shown


def test_links_lead_somewhere():
    prose = lambda path: re.sub(r"```.*?```", "", path.read_text("utf-8"), flags=re.S)
    anchor = lambda heading: re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
    for path in PAGES:
        for name, section in re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)\)", prose(path)):
            target = path.parent / name if name else path
            assert target.exists(), f"{path.name} links to {name}"
            if section:
                headings = re.findall(r"^#+ (.*)", prose(target), re.M)
                assert section in map(anchor, headings), f"{path.name} links to {name}#{section}"


def test_api_reference_is_current():
    for path, text in runpy.run_path(str(ROOT / "docs" / "build_api.py"))["pages"]().items():
        assert text == path.read_text("utf-8"), "Run `make docs`."
        assert not re.search(r"<\w[^>]* (from|at) [^>]*>", text), "A repr differs by machine."
