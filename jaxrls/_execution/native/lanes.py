"""Which values differ between the lanes of a vector. The rest are worked out once, as scalars.

The lanes hold either the series of a batch, or the rounds of one independent loop.
"""

import dataclasses

from ..scalar.program import INT64, Buffer, Node, Scope, buffer_of, walk


@dataclasses.dataclass
class Lanes:
    """`width` lanes.

    Attributes:
        varying: The nodes that differ between lanes in no known way.
        steps: The integers that grow by this much from each lane to the next.
        wide: The buffers of which each lane has its own.
    """

    width: int
    varying: set[Node] = dataclasses.field(default_factory=set)
    steps: dict[Node, int] = dataclasses.field(default_factory=dict)
    wide: set[Buffer] = dataclasses.field(default_factory=set)

    def differs(self, node: Node) -> bool:
        return node in self.varying or node in self.steps

    def is_masked(self, store: Node) -> bool:
        """Whether a store outlives an arm that only some of the lanes take."""
        arms = store.scope.chain[buffer_of(store).resolved()[0].scope.depth + 1 :]
        return any(arm.owner in self.varying for arm in arms)

    def spread(self, scope: Scope) -> "Lanes":
        """Follow what differs through `scope`, until nothing more does."""
        nodes, before = list(walk(scope)), None
        sets = self.varying, self.steps, self.wide
        while self.width > 1 and before != (sizes := list(map(len, sets))):
            nodes, before = [node for node in nodes if not self._follow(node)], sizes
        return self

    def _follow(self, node: Node) -> bool:
        """Take note of whether `node` differs, and say whether that is settled."""
        differs = any(map(self.differs, node.args))
        if node.op == "store":
            if differs := differs or self.is_masked(node):
                self.wide.update([] if self.steps else [buffer_of(node).resolved()[0]])
            return differs
        if node.op == "load":
            differs |= buffer_of(node).resolved()[0] in self.wide
        elif node.op == "join":
            differs |= node.detail in self.varying
        elif differs and node.dtype == INT64 and (step := self._step(node)):
            self.steps[node] = step
            return False
        if differs:
            self.steps.pop(node, None)
            self.varying.add(node)
        return differs

    def _step(self, node: Node) -> int:
        if node.op not in ("add", "mul") or not self.varying.isdisjoint(node.args):
            return 0
        x, y = (self.steps.get(arg, 0) for arg in node.args)
        return x + y if node.op == "add" else x * int(node.args[1].value or 0)
