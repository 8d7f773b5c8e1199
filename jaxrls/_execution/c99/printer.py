"""Print a scalar program as the body of a C function."""

from collections.abc import Sequence

import numpy as np

from ..scalar.program import Buffer, Node, Position, Program, Scope, buffer_of, walk
from .expressions import TYPES, expression, literal, table


class Printer:
    """The `arguments` and `results` name arrays. The program has one more result, to return.

    Attributes:
        lines: The statements, not yet indented.
        types: Those of all its values.
        scratch: How many bytes of the stack its arrays take.
    """

    def __init__(self, program: Program, arguments: Sequence[str], results: Sequence[str]):
        self.arrays = {buffer: arguments[buffer.detail] for buffer in program.arguments}
        self.arrays.update(zip(program.results, [*results, "status"], strict=True))
        self.needed, self.scratch = _needed(program.top), program.scratch
        self.types = {node.dtype for node in self.needed} - {None}
        self.names: dict[Node, str] = {}
        self.tables: list[str] = []
        self.touched: set[str] = set()
        self.lines: list[str] = []
        self.scope(program.top)
        unused = [f"(void){name};" for name in arguments if name not in self.touched]
        declared = [*self.tables, *self.work(), "int32_t status[1] = {0};"]
        self.lines = [*declared, *unused, *self.lines, "return (int)status[0];"]

    def work(self) -> list[str]:
        """Arrays of several types take turns in the same bytes, which only a union allows."""
        members = [
            f"{kind} {dtype.kind}{dtype.itemsize}[{self.scratch // dtype.itemsize}];"
            for dtype, kind in TYPES.items()
            if _member(dtype) in self.touched
        ]
        return ["union {", *members, "} work = {{0}};"] if members else []

    def name(self, node: Node) -> str:
        if node.value is None:
            return self.names.setdefault(node, f"v{len(self.names)}")
        text = literal(node.value, node.dtype)
        return f"({text})" if text[0] == "-" else text

    def entry(self, access: Node, position: Node, offset: int) -> str:
        (buffer, start), terms = buffer_of(access).resolved(), []
        if isinstance(start, Position):
            terms, start = [f"{self.name(x)} * {times}" for x, times in start.terms], start.offset
        if position.value is None:
            terms.append(self.name(position))
        else:
            offset += int(position.value)
        offset += start + (
            buffer.detail // buffer.dtype.itemsize if buffer.kind == "scratch" else 0
        )
        terms += [str(offset)] * bool(offset or not terms)
        return f"{self.array(buffer)}[{' + '.join(terms)}]"

    def array(self, buffer: Buffer) -> str:
        if buffer.kind == "constant" and buffer not in self.arrays:
            self.arrays[buffer] = f"table{len(self.arrays)}"
            self.tables += table(self.arrays[buffer], buffer.detail, buffer.dtype)
        self.touched.add(name := self.arrays.get(buffer) or _member(buffer.dtype))
        return name

    def declare(self, node: Node, value: str, qualifier: str = "const ") -> None:
        self.lines.append(f"{qualifier}{TYPES[node.dtype]} {self.name(node)} = {value};")

    def assign(self, node: Node, value: Node) -> None:
        self.lines.append(f"{self.name(node)} = {self.name(value)};")

    def scope(self, scope: Scope) -> None:
        for node in filter(self.needed.__contains__, scope.body):
            if node.op == "loop":
                self.loop(node)
            elif node.op == "branch":
                self.branch(node)
            elif node.op == "load":
                self.declare(node, self.entry(node, node.args[1], node.detail))
            elif node.op == "store":
                place = self.entry(node, node.args[0], node.detail[1])
                self.lines.append(f"{place} = {self.name(node.args[1])};")
            elif node.op not in ("carry", "join", "last"):
                self.declare(node, expression(node, list(map(self.name, node.args))))

    def loop(self, node: Node) -> None:
        loop, i = node.detail, self.name(node.detail.index)
        carries = self.among(loop.scope, "carry")
        lasts = [x for x in self.among(node.scope, "last") if x.args[0].scope is loop.scope]
        for x in lasts:
            self.declare(x, "0", "")
        for x in carries:
            self.lines.append(f"{TYPES[x.dtype]} {self.name(x)}_next = {self.name(x.args[0])};")
        self.lines.append(f"for (int64_t {i} = 0; {i} < {loop.rounds}; {i}++) {{")
        for x in carries:
            self.declare(x, f"{self.name(x)}_next")
        self.scope(loop.scope)
        self.lines += [f"{self.name(x)}_next = {self.name(x.args[1])};" for x in carries]
        for x in lasts:
            self.assign(x, x.args[0])
        self.lines.append("}")

    def branch(self, node: Node) -> None:
        joins = [x for x in self.among(node.scope, "join") if x.detail is node]
        for x in joins:
            self.declare(x, "0", "")
        for i, opening in enumerate([f"if ({self.name(node.args[0])}) {{", "} else {"]):
            self.lines.append(opening)
            self.scope(node.inner[i])
            for x in joins:
                self.assign(x, x.args[i])
        self.lines.append("}")

    def among(self, scope: Scope, op: str) -> list[Node]:
        return [x for x in scope.body if x.op == op and x in self.needed]


def _member(dtype: np.dtype) -> str:
    return f"work.{dtype.kind}{dtype.itemsize}"


def _needed(top: Scope) -> set[Node]:
    """Less what only served a copy that has been taken out, since C warns of what is not used."""
    waiting, needed = [node for node in walk(top) if node.dtype is None], set()
    while waiting:
        if (node := waiting.pop()) not in needed:
            needed.add(node)
            waiting += node.args
    return needed
