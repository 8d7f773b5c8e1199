import importlib
import importlib.util
import inspect
import re

import pytest

import jaxrls

from .support import ROOT, finish, start_python

MODULES = "basis", "datasets", "forgetting", "losses", "models", "plot", "sklearn"


@pytest.mark.smoke
def test_importing_needs_no_extra_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxrls
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "pandas", "sklearn"} & set(sys.modules)
sys.modules["matplotlib"] = None
try:
    jaxrls.plot
except ImportError as error:
    print(error)
"""
    assert "pip install matplotlib" in finish(start_python("-c", script))[0]


def public_names():
    for module in jaxrls, *(importlib.import_module(f"jaxrls.{name}") for name in MODULES):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def public_functions():
    """Every function, and every class's own constructor, methods and properties."""
    for name, value in public_names():
        members = {"": value}
        if inspect.isclass(value):
            members = {f".{key}": getattr(value, key, None) for key in dir(value)}
        for key, member in members.items():
            member = member.fget if isinstance(member, property) else member
            function = inspect.unwrap(member)
            hidden = key.startswith("._") and key not in (".__init__", ".__call__")
            source = function.__code__.co_filename if inspect.isfunction(function) else ""
            if source.startswith(jaxrls.__path__[0]) and not hidden:
                yield name + key, member


def test_every_public_name_is_in_the_reference():
    entries = set((ROOT / "docs" / "reference.md").read_text().split())
    assert [name for name, _ in public_names() if name not in entries] == []


def test_public_signatures_say_more_than_any():
    functions = dict(public_functions())
    assert {"jaxrls.RLS.__init__", "jaxrls.Kalman.step", "jaxrls.RLSState.cov"} < set(functions)
    vague = re.compile(r"\bAny\b(?<!type\[typing.Any)")  # JAX's DTypeLike holds a type[Any].
    assert [x for x, f in functions.items() if vague.search(str(f.__annotations__))] == []
