"""`scan` and `cond`, as a loop and a branch. Time is never unrolled.

A small value passes through them as scalars. A large one has a buffer, and is copied into that;
`memory.py` takes most such copies out again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from ..jaxprs import split_scan
from .builder import Builder, position_of
from .program import BOOL, Node, Scope, Unsupported
from .tensors import Tensor, allocated, by_part, entries_of, renewed, row, stored, table, write

#: An array of more entries than this that is in memory passes through a branch there.
STAYS = 16
#: Translates a jaxpr, given its arguments.
Run = Callable[[Any, Sequence[Tensor]], list[Tensor]]


def scan(b: Builder, run: Run, eqn: Any, args: list[Tensor]) -> list[Tensor]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    consts, firsts, xs = split_scan(eqn, args)
    ys = [allocated(b, v.aval.shape, v.aval.dtype) for v in eqn.outvars[len(firsts) :]]
    if not length:
        return [*firsts, *ys]
    held = [_variable(b, x) if x.size > b.small else None for x in firsts]
    starts = _assign(b, held, [own or x for own, x in zip(held, firsts, strict=True)])
    with b.loop(length) as loop:
        t = position_of(loop.index)
        t = t * -1 + (length - 1) if eqn.params["reverse"] else t
        carries = _passed(b, firsts, held, b.carry, starts)
        out = run(body, [*consts, *carries, *(row(b, x, t) for x in xs)])
        nexts = [stored(b, x) if own else x for own, x in zip(held, out, strict=False)]
        for y, x in zip(ys, out[len(firsts) :], strict=True):
            write(b, row(b, y, t), x)
        following = _assign(b, held, nexts)
    return _passed(b, firsts, held, b.last, [x.entries for x in carries], following) + ys


def cond(b: Builder, run: Run, eqn: Any, args: list[Tensor]) -> list[Tensor]:
    branches, which, args = eqn.params["branches"], entries_of(b, args[0])[0], args[1:]
    if which.value is not None:
        return run(branches[min(max(int(which.value), 0), len(branches) - 1)], args)
    if len(branches) != 2:
        raise Unsupported(f"it switches between {len(branches)} branches")
    usually, rarely = (functools.partial(run, jaxpr) for jaxpr in branches)
    return branch(b, b.convert(which, BOOL), usually, rarely, args)


def branch(
    b: Builder, condition: Node, usually: Callable, rarely: Callable, args: list[Tensor]
) -> list[Tensor]:
    """`rarely(args)` if the condition holds, and else `usually(args)`."""
    then, otherwise = Scope(b.scope, is_rare=True), Scope(b.scope)
    with b.at(otherwise):
        usual = usually(args)
    # What the usual arm only hands on is changed in place by the other, and so costs nothing.
    held: list[Tensor | None] = []
    changed: dict[Tensor, Tensor] = {}
    for i, x in enumerate(usual):
        if x.size > b.small and x in args:
            changed[x] = usual[i] = _variable(b, x)
            held.append(usual[i])
        else:
            in_memory = x.size > b.small or (x.place and x.size > STAYS) or x.is_empty
            held.append(allocated(b, x.shape, x.dtype) if in_memory else None)
    with b.at(otherwise):
        second = _assign(b, held, usual)
    with b.at(then):
        b.known.update({x: renewed(b, own) for x, own in changed.items()})
        first = _assign(b, held, rarely([b.known[x] if x in changed else x for x in args]))
    join = functools.partial(b.join, b.branch(condition, then, otherwise))
    return _passed(b, usual, held, join, first, second)


def overwrite(b: Builder, old: list[Tensor], new: list[Tensor]) -> None:
    """Write each new value to the buffer of the old, as if at once."""
    held = [x if x.size > b.small else None for x in old]
    new = [stored(b, x) if own else x for own, x in zip(held, new, strict=True)]
    for own, entries in zip(old, _assign(b, held, new), strict=True):
        if entries is not None:
            write(b, own, table(b, own.shape, own.dtype, entries))


def _assign(b: Builder, held: list[Tensor | None], values: list[Tensor]) -> list[Any]:
    """Write the values that are `held` to their buffers, as if at once. Give the rest's entries."""
    pairs = list(zip(held, values, strict=True))
    entries = [None if own else entries_of(b, x) for own, x in pairs]
    changed = [(own, x) for own, x in pairs if own and x.buffer is not own.buffer]
    changed = [(own, x) for own, x in changed if not x.is_empty]
    targets = {own.buffer for own, _ in changed}
    safe = [x if x.buffer and x.buffer not in targets else _variable(b, x) for _, x in changed]
    for (own, _), x in zip(changed, safe, strict=True):
        write(b, own, x)
    return entries


def _passed(
    b: Builder, like: list[Tensor], held: list, node: Callable, *sides: list
) -> list[Tensor]:
    """Each value as its buffer now holds it, or else with a `node` of each entry of the `sides`."""

    def small(x: Tensor, *entries: list) -> Tensor:
        return table(b, x.shape, x.dtype, [by_part(node, *e) for e in zip(*entries, strict=True)])

    rows = zip(held, like, *sides, strict=True)
    return [renewed(b, own) if own else small(*rest) for own, *rest in rows]


def _variable(b: Builder, x: Tensor) -> Tensor:
    write(b, own := allocated(b, x.shape, x.dtype), x)
    return own
