"""The package's structure: who may import whom, and whose names are whose."""

import ast
import graphlib
import importlib.util

from .support import ROOT

LAYERS = [
    {"_diagnostics", "_drawing", "_live", "_panel", "_saving", "datasets", "plot", "sklearn"},
    {"_learning"},
    {"_batch", "_recursive", "_state_space", "forgetting", "models", "robust"},
    {"_filtering", "basis", "losses"},
    {"_math"},
    {"_base", "_tables"},
    {"_execution"},
]
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxrls").rglob("*.py")
}
TREES = {module: ast.parse(path.read_text()) for module, path in PATHS.items()}
#: These are public, and have an underscore only to keep clear of a tuple's fields.
NAMED_TUPLE = {"_asdict", "_fields", "_replace"}


def imports(module):
    """The full name of all that `module` imports, inside its functions too."""
    package = ".".join(PATHS[module].relative_to(ROOT).parts[:-1])
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def needs(module):
    """The package's own modules that `module` imports from."""
    ours = [name for name in imports(module) if name.split(".")[0] == "jaxrls"]
    return {name if name in PATHS else name.rpartition(".")[0] for name in ours}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE


def test_imports_point_down_the_layers():
    depth = {f"jaxrls.{name}": i for i, layer in enumerate(LAYERS) for name in layer}
    depth = {module: depth.get(".".join(module.split(".")[:2])) for module in PATHS}
    depth["jaxrls"] = -1
    assert [module for module in PATHS if depth[module] is None] == [], "add these to a layer"
    assert [(a, b) for a in PATHS for b in needs(a) if depth[b] < depth[a]] == []


def test_no_import_closes_a_circle():
    graphlib.TopologicalSorter({module: needs(module) for module in PATHS}).prepare()
    by_name = [module for module in PATHS if any("importlib" in x for x in imports(module))]
    assert sorted(by_name) == ["jaxrls", "jaxrls._base.optional"]


def test_only_learning_imports_optax():
    users = {module for module in PATHS for name in imports(module) if name.startswith("optax")}
    assert {module.split(".")[1] for module in users} == {"_learning"}


def test_no_module_imports_anothers_private_name():
    names = [name for module in PATHS for name in imports(module) if name not in PATHS]
    ours = [name for name in names if name.startswith("jaxrls.")]
    assert [name for name in ours if is_private(name.rpartition(".")[2])] == []
    assert [x for x in names if x not in ours and any(map(is_private, x.split(".")))] == []


def declared(tree):
    """The names that a module defines, at its top or in its classes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id


def test_no_module_reaches_for_anothers_private_attribute():
    """A subclass may use its own, and a module those that it declares."""
    found = [
        f"{module}:{node.lineno} {ast.unparse(node)}"
        for module, tree in TREES.items()
        for own in [set(declared(tree))]
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in own
        if ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert found == []


def test_the_tests_mirror_the_package():
    packages = {path.parent.name.lstrip("_") for path in (ROOT / "jaxrls").glob("*/__init__.py")}
    assert {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")} == packages
