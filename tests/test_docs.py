"""Every Python example in the docs runs, and prints the figures that its page shows.

LCREG_UPDATE_DOCS=1 rewrites the pages' output and pictures instead of checking them.
"""

import os
import re
import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]


def decimals(text):
    return [float(x) for x in re.findall(r"-?\d+\.\d+(?:e[+-]\d+)?", text or "")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys, monkeypatch, tmp_path, pyplot):
    update, names = os.environ.get("LCREG_UPDATE_DOCS"), {}
    monkeypatch.chdir(tmp_path)

    def run(match):
        exec(match[1], names)
        printed = "".join(line.rstrip() + "\n" for line in capsys.readouterr().out.splitlines())
        if not update:
            assert_allclose(decimals(printed), decimals(match[2]), atol=1.1e-3, err_msg=match[1])
        return f"```python\n{match[1]}```\n" + f"\n```text\n{printed}```\n" * bool(printed)

    text = EXAMPLE.sub(run, page.read_text("utf-8"))
    assert "lcreg" in {str(getattr(x, "__module__", "")).split(".")[0] for x in names.values()}
    if update:
        page.write_text(text, "utf-8")
        for picture in tmp_path.glob("*.png"):
            (ROOT / "docs/images" / picture.name).write_bytes(picture.read_bytes())


def test_example_script(capsys):
    runpy.run_path(str(ROOT / "docs/examples/anes96.py"))
    assert "-3999.016" in capsys.readouterr().out
