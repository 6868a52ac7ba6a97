"""Every example in the manual runs. The blocks of one page share their names, in order."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


@pytest.mark.parametrize(
    "page",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "README.md")) for name in sorted(PAGES) if PAGES[name]],
)
def test_examples(page):
    names = {}
    with jax.enable_x64(False):
        for block in PAGES[page]:
            exec(block, names)
    assert "assert" in "".join(PAGES[page]), "an example should show that its answer is right"
