"""Each page's Python blocks run in order, as one program, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_code(page, tmp_path, monkeypatch):
    if stacks := re.findall(r"^import (lightning|peft|transformers)$", code_of(page), re.MULTILINE):
        for stack in stacks:
            pytest.importorskip(stack)
        pytest.importorskip("accelerate").state.AcceleratorState._reset_state(True)
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text(code_of(page), "utf-8")
    assert runpy.run_path("page.py")["opt"].violation() < 1e-2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
