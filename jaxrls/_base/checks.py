"""Checks on values. Each raises where it can see the value, and else returns a traced flag."""

import inspect
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .arrays import Tree, is_concrete

Flag = Bool[Array, ""] | bool
#: A test is written once, against `numpy` or `jax.numpy`, which it gets as its first argument.
Test = Callable[[Any, Any], Any]


def require(name: str, value: Any, test: Test, must: str, fix: str = "") -> Flag:
    """Insist that `test` holds for every entry of `value`."""
    if not is_concrete(value):
        return jnp.all(test(jnp, jax.lax.stop_gradient(value)))
    value = np.asarray(value)
    good = test(np, value)
    if good.all():
        return True
    where = tuple(int(i) for i in np.argwhere(~good)[0]) if good.ndim else ()
    place = f" in row {where[0]}" if where else ""
    place += f", column {where[1]}" if len(where) == 2 else ""
    came = np.array2string(value[where], precision=6, threshold=16, edgeitems=2).replace("\n", "")
    raise wrong(name, f"be {must}", came.rstrip(".") + place, fix)


def refuse_unless(holds: Flag, message: str) -> Flag:
    if is_concrete(holds) and not np.all(holds):
        raise ValueError(message)
    return holds


def warn(message: str) -> None:
    """A `UserWarning`, from the line that called into the library."""
    frame, level, ours = inspect.currentframe(), 1, ("jaxrls", "equinox", "jax")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def heard(out: Tree, cause: Callable[[], str]) -> Tree:
    """`out`, with a warning if it is not `ok`, unless a transformation is under way."""
    ok = out.ok  # type: ignore[attr-defined]
    if is_concrete(ok) and not np.asarray(ok).all() and all(map(is_concrete, jax.tree.leaves(out))):
        warn(f"The result is not ok: {cause()}.")
    return out


def wrong(name: str, must: str, got: object, fix: str = "") -> ValueError:
    """The error for a bad argument: what it must be, what came, and what to do."""
    return ValueError(f"{name} must {must}, but got {got}. {fix}".strip())


def wrong_shape(name: str, must: str, shape: tuple[int, ...], fix: str = "") -> ValueError:
    return wrong(name, must, f"shape {shape}", fix)


def finite(name: str, value: Any, fix: str = "Replace that entry.") -> Flag:
    return require(name, value, lambda xp, x: xp.isfinite(x), "finite", fix)


def not_infinite(name: str, value: Any) -> Flag:
    fix = "Use NaN to mark a value as missing."
    return require(name, value, lambda xp, x: ~xp.isinf(x), "finite or NaN", fix)


def positive(name: str, value: Any, fix: str = "") -> Flag:
    real(name, value)
    return require(name, value, lambda xp, x: (x > 0) & (x < xp.inf), "positive and finite", fix)


def not_negative(name: str, value: Any, fix: str = "") -> Flag:
    real(name, value)
    must = "finite and not negative"
    return require(name, value, lambda xp, x: (x >= 0) & (x < xp.inf), must, fix)


def real(name: str, value: Any) -> None:
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must be real, but got complex numbers. Pass the real part.")


def scalar(name: str, value: Any, fix: str = "Use jax.vmap to try many values.") -> None:
    if np.ndim(value) != 0:
        raise wrong_shape(name, "be one number", np.shape(value), fix)


def level(value: Any) -> Any:
    """The probability that an interval holds, which is refused unless it is one."""
    scalar("level", value, "")
    require("level", value, lambda _, x: (x > 0) & (x < 1), "between 0 and 1, such as 0.95")
    return float(value) if is_concrete(value) else value


def count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a size, which must be known before compiling."""
    if not is_concrete(value) or np.ndim(value) or np.asarray(value).dtype.kind not in "iu":
        raise TypeError(f"{name} must be a plain integer, since it is a size, but got {value!r}.")
    if value < least:
        raise wrong(name, f"be at least {least}", value)
    return int(value)


def choice(name: str, value: Any, choices: Collection[str]) -> Any:
    if not isinstance(value, str) or value not in choices:
        raise wrong(name, "be one of " + ", ".join(map(repr, choices)), repr(value))
    return value


def kept(keep: str | Iterable[str], choices: Collection[str]) -> tuple[str, ...]:
    names = [keep] if isinstance(keep, str) else keep
    return tuple(sorted({choice("keep", name, choices) for name in names}))
