"""Packages that only some features need."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {"sklearn": "scikit-learn"}.get(extra, module.partition(".")[0])
        need = f"This needs {package}, which comes with the extra jaxrls[{extra}]."
        raise ImportError(f"{need} Install it with: pip install {package}") from error
