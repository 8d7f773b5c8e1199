"""Write each array where it will be wanted, rather than copy it there, and lay out the scratch."""

import collections
from typing import NamedTuple

from .program import Buffer, Node, Position, Program, Scope, buffer_of

#: Buffers start on a cache line.
ALIGNMENT = 64


class Access(NamedTuple):
    """The span of the program's text, as seen from some scope, in which a buffer is touched."""

    first: int
    last: int
    node: Node


def lay_out(program: Program) -> None:
    spans: dict[Node, tuple[int, int]] = {}
    _number(program.top, spans)
    accesses = collections.defaultdict(list)
    for node in spans:
        if node.op in ("load", "store"):
            accesses[buffer_of(node)].append(node)

    def seen_from(scope: Scope, buffer: Buffer) -> list[Access]:
        inside = (x for x in accesses[buffer] if scope.holds(x.scope))
        return sorted((Access(*spans[_statement(scope, x)], x) for x in inside), key=lambda x: x[0])

    copies = [node for node in spans if node.op == "loop" and node.detail.copies]
    for copy in sorted(copies, key=lambda node: node.serial):
        source, target, start = copy.detail.copies
        (source, _), (target, base) = source.resolved(), target.resolved()
        if source is target or not _may_move(source, copy):
            continue
        if not _clash(
            copy, seen_from(copy.scope, source), seen_from(copy.scope, target), spans[copy]
        ):
            source.inside = target, base + start
            accesses[target] += accesses.pop(source)
    for copy in filter(_is_idle, copies):
        copy.scope.body.remove(copy)

    scratch = [x for x in list(accesses) if x.kind == "scratch" and accesses[x]]
    # Where series interleave their entries, arrays with entries of different sizes cannot share
    # bytes: one series' would fall on another's.
    for itemsize in sorted({x.dtype.itemsize for x in scratch}, reverse=True):
        lives = {x: seen_from(x.scope, x) for x in scratch if x.dtype.itemsize == itemsize}
        program.scratch = _place(lives, program.scratch)


def _number(scope: Scope, spans: dict[Node, tuple[int, int]]) -> None:
    for node in scope.body:
        spans[node] = first, _ = len(spans), 0
        for inner in node.inner:
            _number(inner, spans)
        spans[node] = first, len(spans) - 1


def _statement(scope: Scope, node: Node) -> Node:
    """The node in the body of `scope` that is or holds `node`."""
    return node if node.scope is scope else node.scope.chain[scope.depth + 1].owner


def _may_move(source: Buffer, copy: Node) -> bool:
    """Whether it is the copy's own, and its target is known before it is first written."""
    original, _, start = copy.detail.copies
    terms = start.terms if isinstance(start, Position) else ()
    own = source.kind == "scratch" and source.scope is copy.scope and source.size == original.size
    return own and all(node.op == "index" for node, _ in terms)


def _clash(copy: Node, source: list[Access], target: list[Access], span: tuple[int, int]) -> bool:
    """Whether the two buffers must ever hold different things, apart from what is never read."""
    writes, overwrites = ([x for x in side if x.node.op == "store"] for side in (source, target))
    if not writes or writes[-1].first > span[1]:
        return True
    if any(span[1] < x.first <= source[-1].last for x in overwrites):
        return True
    begins, spared = writes[0].first, set()
    if (
        _is_whole(copy.detail.copies[1])
        and copy.detail.copies[0].size == copy.detail.copies[1].size
    ):
        if _is_copy_of(writes[0].node, copy):
            # The two are the same until either is changed.
            begins = min(x.first for x in (*writes[1:], *overwrites) if x.first > begins)
        # An entry may be read in the very round that replaces it.
        first = [x for x in writes if x.first == begins]
        places = {_place_of(x.node) for x in first}
        spared = {x for x in target if x.first == begins and _place_of(x.node) in places}
        spared -= {*overwrites}
    return any(begins <= x.first < span[0] and x not in spared for x in target)


def _is_copy_of(store: Node, copy: Node) -> bool:
    """Whether `store` is that of an earlier copy, from the whole target of this one."""
    loop = store.scope.owner
    if loop is None or loop.op != "loop" or loop.scope is not copy.scope or not loop.detail.copies:
        return False
    original = loop.detail.copies[0]
    return _is_whole(original) and original.resolved()[0] is copy.detail.copies[1].resolved()[0]


def _place_of(access: Node) -> tuple:
    if not _is_whole(buffer_of(access)):
        return (access,)
    if access.op == "load":
        return access.scope, access.args[1], access.detail
    return access.scope, access.args[0], access.detail[1]


def _is_whole(buffer: Buffer) -> bool:
    return buffer.size == buffer.resolved()[0].size


def _is_idle(copy: Node) -> bool:
    source, target, start = copy.detail.copies
    (source, here), (target, there) = source.resolved(), target.resolved()
    return source is target and there + start + here * -1 == 0


def _place(lives: dict[Buffer, list[Access]], base: int) -> int:
    """Give each buffer the first gap from `base` among those in use with it. Gives the end."""
    spans = {x: (life[0].first, max(a.last for a in life)) for x, life in lives.items()}
    in_use: list[tuple[int, int, int]] = []
    total = base
    for buffer in sorted(spans, key=spans.__getitem__):
        (first, last), start = spans[buffer], base
        size = -(-buffer.size * buffer.dtype.itemsize // ALIGNMENT) * ALIGNMENT
        in_use = sorted(x for x in in_use if x[2] >= first)
        for begins, ends, _ in in_use:
            if start + size <= begins:
                break
            start = max(start, ends)
        buffer.detail, total = start, max(total, start + size)
        in_use.append((start, start + size, last))
    return total
