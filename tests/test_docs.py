"""Every example in the manual prints what the `text` block after it shows. The blocks of a page share their names."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import pytest

import nhtp_jax as nhtp

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
PAGES = {page.name: EXAMPLE.findall(page.read_text("utf-8")) for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


@pytest.mark.parametrize(
    "page",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "README.md")) for name in sorted(PAGES) if PAGES[name]],
)
def test_examples(page, capsys, request):
    if page == "speed.md":  # it prints a plan
        request.getfixturevalue("cpu_plan")
    names, agrees = {}, doctest.OutputChecker().check_output
    with jax.enable_x64(False):
        for code, shown in PAGES[page]:
            exec(code, names)
            printed = capsys.readouterr().out
            assert agrees(shown, printed, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), f"{code}prints\n{printed}"
    assert any(shown for _, shown in PAGES[page]), "an example should show what it found"


@pytest.mark.parametrize("module", [nhtp, nhtp.estimators, nhtp.plot, nhtp.problems], ids=lambda m: m.__name__)
def test_each_public_name_is_listed_with_its_parameters_and_an_example(module):
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    for name in module.__all__:
        thing = getattr(module, name)
        parameters = getattr(thing, "__members__", None) or inspect.signature(thing).parameters
        missing = [key for key in parameters if key[0] != "_" and not re.search(rf"^ +{key}:", thing.__doc__, re.M)]
        assert not missing, f"{name} does not describe {missing}"
        assert ">>>" in thing.__doc__ or thing is nhtp.Plan, f"{name} has no example"  # explain's shows a Plan
        assert re.search(rf"\b{name}\b", reference), f"{name} is not in the reference"
