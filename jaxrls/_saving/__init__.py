"""Models, states and results in one file, which holds no code."""

import os

import numpy as np
from jaxtyping import PyTree

from . import archive, description, version1

__all__ = ["load", "save"]


def save(path: str | os.PathLike[str], tree: PyTree) -> None:
    """Write a model, a state, a result, or any nesting of them, to one `.npz` file.

    If it fails, a file that was already there is left whole.

    Args:
        path: Where to write. No suffix is added.
        tree: What to save. Of functions and modules of your own, only the arrays are saved.
    """
    arrays: list[np.ndarray] = []
    archive.write(os.fspath(path), description.describe(tree, arrays), arrays)


def load(path: str | os.PathLike[str], like: PyTree = None) -> PyTree:
    """Read what `save` wrote. Nothing that the file names is imported or run.

    Args:
        path: The file.
        like: A tree of the same structure. It is needed only to supply functions and
            modules of your own, and its arrays are replaced by the file's.
    """
    with open(path, "rb") as file:
        try:
            version, tree, arrays = archive.read(file)
            reader = version1.Reader if version == 1 else description.Reader
            return reader(arrays).rebuild(tree, like)
        except archive.DAMAGE as error:
            raise ValueError(f"Cannot load {os.fspath(path)}: {error}") from error
