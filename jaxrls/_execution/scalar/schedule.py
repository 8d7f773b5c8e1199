"""Drop what no result needs, move what only one arm needs into that arm, and order the rest."""

from collections.abc import Iterator

from .program import Buffer, Node, Program, Scope

#: These are where they are for a reason, or are nowhere.
PINNED = {"array", "branch", "carry", "index", "join", "last", "loop", "store"}


def schedule(program: Program) -> None:
    live = sorted(_live(program.results), key=lambda node: node.serial)
    read = {node.detail for node in live if node.op == "array"}
    program.arguments = [buffer for buffer in program.arguments if buffer in read]
    used_in: dict[Node, Scope] = {}
    # A carry is the one node that is older than something that it uses.
    for node in (*(x for x in live if x.op == "carry"), *reversed(live)):
        if node.op not in PINNED:
            node.scope = _sunk(node.scope, used_in[node])
        for arg, scope in zip(node.args, _sites(node), strict=False):
            used_in[arg] = _common(scope, used_in.get(arg, scope))
    for node in live:
        if node.value is None and node.op not in ("array", "index"):
            node.scope.body.append(node)


def _live(results: list[Buffer]) -> set[Node]:
    waiting, live, read = [store for x in results for store in x.stores], set(), set(results)
    while waiting:
        if (node := waiting.pop()) is None or node in live:
            continue
        live.add(node)
        waiting += (*node.args, node.scope.owner)
        if node.op == "join":
            waiting.append(node.detail)
        elif node.op == "array" and node.detail not in read:
            read.add(node.detail)
            waiting += node.detail.stores
    return live


def _sites(node: Node) -> Iterator[Scope]:
    """Where each of its arguments must be ready."""
    if node.op == "join":
        yield from node.detail.inner
    elif node.op == "carry":
        yield node.scope.chain[-2]
    elif node.op == "last":
        yield node.args[0].scope
    while True:
        yield node.scope


def _common(a: Scope, b: Scope) -> Scope:
    while not a.holds(b):
        a = a.chain[-2]
    return a


def _sunk(home: Scope, used_in: Scope) -> Scope:
    """The innermost scope on the way to `used_in` that is in no more loops than `home`."""
    for scope in used_in.chain[home.depth + 1 :]:
        if scope.is_loop:
            break
        home = scope
    return home
