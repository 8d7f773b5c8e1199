"""Models, states and results in one file, which holds no code."""

import os

import numpy as np
from jaxtyping import PyTree

from .._execution import on_host_if_small
from . import archive, description, export, version1, version2

__all__ = ["load", "save"]
export.register()


@on_host_if_small
def save(path: str | os.PathLike[str], tree: PyTree) -> None:
    """Write a model, a state, a result, or any nesting of them, to one `.npz` file.

    If it fails, a file that was already there is left whole.

    Args:
        path: Where to write. No suffix is added.
        tree: What to save. Of functions and modules of your own, only the arrays are saved.

    Raises:
        TypeError: If `tree` holds a traced array, a leaf that is not an array, a number, text or
            a function, or a key that is not a number, text or a tuple of them.
        ValueError: If it is too large or too deeply nested for `load` to accept.
        OSError: If the file cannot be written, or `path` is something other than a regular file.

    Examples:
        >>> from jaxrls import RLS, load, save
        >>> rls = RLS(forgetting=0.5)
        >>> save("rls.npz", (rls, rls.run([1.0, 2.0], [3.0, 6.0]).state))
        >>> rls, state = load("rls.npz")
        >>> print(rls.forgetting, state.coef.round(2))
        0.5 [3.]
    """
    arrays: list[np.ndarray] = []
    archive.write(os.fspath(path), description.describe(tree, arrays), arrays)


@on_host_if_small
def load(path: str | os.PathLike[str], like: PyTree = None) -> PyTree:
    """Read what `save` wrote. Nothing that the file names is imported or run.

    Args:
        path: The file.
        like: A tree of the same structure. It is needed only to supply functions and
            modules of your own, and its arrays are replaced by the file's.

    Returns:
        The tree that was saved.

    Raises:
        ValueError: If the file is damaged, is not from `save` or has a newer format, if `like` is
            needed and is absent or does not match, or if its float64 values would lose digits
            because `jax_enable_x64` is off.
        OSError: If the file cannot be opened.

    Examples:
        >>> from jaxrls import RLS, load, save
        >>> rls = RLS(forgetting=0.5, basis=lambda x: x**2)
        >>> save("squares.npz", rls)
        >>> print(load("squares.npz", like=rls).basis(3.0))
        9.0
    """
    with open(path, "rb") as file:
        try:
            version, tree, arrays = archive.read(file)
            reader = {1: version1.Reader, 2: version2.Reader}.get(version, description.Reader)
            return reader(arrays).rebuild(tree, like)
        except archive.DAMAGE as error:
            raise ValueError(f"Cannot load {os.fspath(path)}: {error}") from error
