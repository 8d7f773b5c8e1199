"""`scan` and `cond`, as a loop and a branch. Time is never unrolled.

A small value passes through them as scalars. A large one has a buffer, and is copied into that;
`memory.py` takes most such copies out again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from .builder import Builder, position_of
from .program import BOOL, Node, Scope, Unsupported
from .tensors import Tensor, allocated, by_part, entries_of, renewed, row, stored, table, write

#: Translates a jaxpr, given its arguments.
Run = Callable[[Any, Sequence[Tensor]], list[Tensor]]


def scan(b: Builder, run: Run, eqn: Any, args: list[Tensor]) -> list[Tensor]:
    body, length, (n_consts, n_carries) = eqn.params["jaxpr"], eqn.params["length"], _counts(eqn)
    consts, firsts, xs = args[:n_consts], args[n_consts:][:n_carries], args[n_consts + n_carries :]
    ys = [allocated(b, v.aval.shape, v.aval.dtype) for v in eqn.outvars[n_carries:]]
    if not length:
        return [*firsts, *ys]
    held = [_variable(b, x) if _is_large(b, x) else entries_of(b, x) for x in firsts]
    with b.loop(length) as loop:
        t = position_of(loop.index)
        t = t * -1 + (length - 1) if eqn.params["reverse"] else t
        carries: Any = [
            renewed(b, own) if _is_large(b, x) else _like(b, x, b.carry, own)
            for x, own in zip(firsts, held, strict=True)
        ]
        out = run(body, [*consts, *carries, *(row(b, x, t) for x in xs)])
        out[:n_carries] = [stored(b, x) if _is_large(b, x) else x for x in out[:n_carries]]
        for y, x in zip(ys, out[n_carries:], strict=True):
            write(b, row(b, y, t), x)
        following = _assign(b, held, out[:n_carries])
    return [
        renewed(b, x) if _is_large(b, x) else _like(b, x, b.last, x.entries, entries)
        for x, entries in zip(carries, following, strict=True)
    ] + ys


def cond(b: Builder, run: Run, eqn: Any, args: list[Tensor]) -> list[Tensor]:
    branches, which, args = eqn.params["branches"], entries_of(b, args[0])[0], args[1:]
    if which.value is not None:
        return run(branches[min(max(int(which.value), 0), len(branches) - 1)], args)
    if len(branches) != 2:
        raise Unsupported(f"it switches between {len(branches)} branches")
    return branch(b, b.convert(which, BOOL), *(functools.partial(run, x) for x in branches), args)


def branch(
    b: Builder, condition: Node, usually: Callable, rarely: Callable, args: list[Tensor]
) -> list[Tensor]:
    """`rarely(args)` if the condition holds, and else `usually(args)`."""
    then, otherwise = Scope(b.scope), Scope(b.scope)
    with b.at(otherwise):
        usual = usually(args)
    # What the usual arm only hands on is changed in place by the other, and so costs nothing.
    held: list[Any] = []
    changed: dict[Tensor, Tensor] = {}
    for i, x in enumerate(usual):
        if _is_large(b, x) and x in args:
            changed[x] = usual[i] = _variable(b, x)
            held.append(usual[i])
        else:
            held.append(allocated(b, x.shape, x.dtype) if _is_large(b, x) else None)
    with b.at(otherwise):
        second = _assign(b, held, usual)
    with b.at(then):
        b.known.update({x: renewed(b, own) for x, own in changed.items()})
        first = _assign(b, held, rarely([b.known[x] if x in changed else x for x in args]))
    join = functools.partial(b.join, b.branch(condition, then, otherwise))
    return [
        renewed(b, own) if _is_large(b, x) else _like(b, x, join, *entries)
        for x, own, *entries in zip(usual, held, first, second, strict=True)
    ]


def _assign(b: Builder, held: list[Any], values: list[Tensor]) -> list[Any]:
    """Give the small values' entries, and write each large one to its buffer, as if all at once."""
    entries = [None if _is_large(b, x) else entries_of(b, x) for x in values]
    changed = [(own, x) for own, x in zip(held, values, strict=True) if _is_large(b, x)]
    changed = [(own, x) for own, x in changed if x.buffer is not own.buffer]
    targets = {own.buffer for own, _ in changed}
    safe = [x if x.buffer and x.buffer not in targets else _variable(b, x) for _, x in changed]
    for (own, _), x in zip(changed, safe, strict=True):
        write(b, own, x)
    return entries


def _variable(b: Builder, x: Tensor) -> Tensor:
    write(b, own := allocated(b, x.shape, x.dtype), x)
    return own


def _like(b: Builder, x: Tensor, function: Callable, *entries: Any) -> Tensor:
    return table(b, x.shape, x.dtype, [by_part(function, *e) for e in zip(*entries, strict=True)])


def _is_large(b: Builder, x: Tensor) -> bool:
    return x.size > b.small


def _counts(scan: Any) -> tuple[int, int]:
    """How many constants and carries a scan has. Its parameters differ between JAX versions."""
    body = scan.params["jaxpr"].jaxpr

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carries = unstacked(scan.outvars, body.outvars)
    return unstacked(scan.invars, body.invars) - carries, carries
