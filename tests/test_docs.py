"""The manual's examples run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    pattern = rf"^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys, request):
    if any("datasets.load_" in code for code in blocks(page, "python")):
        request.getfixturevalue("data_dir")  # or else they would download
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    if page.name == "README.md":
        assert capsys.readouterr().out.split() == blocks(page, "text")[0].split()


@pytest.mark.parametrize("name", ["README.md", "docs/tutorial-analyst.md"])
def test_commands_work_as_typed(name, tmp_path, data_dir, monkeypatch):
    [script] = (code for code in blocks(ROOT / name, "sh") if "catopt fit" in code)
    monkeypatch.chdir(tmp_path)
    for code in (code for code in blocks(ROOT / name, "python") if ".to_csv(" in code):
        exec(code, {})
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    given = os.environ | {"PATH": path, "CATOPT_DATA": str(data_dir)}
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=given, check=True)
    assert len(list(tmp_path.glob("*.html"))) == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
