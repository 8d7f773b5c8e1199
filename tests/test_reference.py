"""The reference's docstrings: they say what is returned, and their examples run."""

import inspect

import pytest

from .support import ROOT, finish, start_python
from .test_package import public_functions, public_names

EXAMPLES = 25
# It reads the source, since doctest's own finder does not see through `partial_method`.
RUN_EXAMPLES = """
import ast, doctest, pathlib, sys
import jax

assert not jax.config.jax_enable_x64
runner, count = doctest.DocTestRunner(verbose=False), 0
for path in sorted(pathlib.Path(sys.argv[1]).rglob("*.py")):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and (text := ast.get_docstring(node)):
            line = node.body[0].lineno - 1
            test = doctest.DocTestParser().get_doctest(text, {}, node.name, str(path), line)
            count += runner.run(test, out=sys.stderr.write).attempted > 0
print(count)
sys.exit(runner.failures > 0)
"""


@pytest.mark.manual
def test_examples_print_what_they_show(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    (printed,) = finish(start_python("-c", RUN_EXAMPLES, ROOT / "jaxrls", cwd=tmp_path))
    assert int(printed) >= EXAMPLES


def test_whatever_returns_something_says_what():
    """A property needs no section, and an override may leave it to its base class."""
    properties = {
        f"{name}.{key}"
        for name, value in public_names()
        for key in dir(value)
        if isinstance(inspect.getattr_static(value, key, None), property)
    }
    texts = {
        name: inspect.getdoc(function) or ""
        for name, function in public_functions()
        if name not in properties and function.__annotations__.get("return") is not None
    }
    assert {"jaxrls.lstsq", "jaxrls.RLS.step", "jaxrls.models.Structural.smooth"} < set(texts)
    assert [name for name, text in texts.items() if "\nReturns:\n" not in text] == []
