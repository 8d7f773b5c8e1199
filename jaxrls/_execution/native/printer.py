"""Print a scalar program as one LLVM function, for one series or a vector of them."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..scalar import Unsupported
from ..scalar.program import BOOL, Buffer, Loop, Node, Position, Program, Scope, buffer_of, walk
from .instructions import instruction, library_function, literal, type_of
from .lanes import Lanes

#: No program of more instructions than this is given to LLVM, whose time grows faster than that.
BUDGET = 150_000


class Printer:
    """Prints the body of a function in which `%scratch` and each `%buffer{i}` point to memory.

    Those are the arguments and then the results, at the first lane's series, and the next lane's
    is `strides[i]` entries on. One series has the lanes to itself, for its independent loops.
    """

    def __init__(self, program: Program, width: int, strides: Sequence[int], vector_bytes: int):
        outside = [*program.arguments, *program.results]
        self.pointers = {buffer: f"%buffer{i}" for i, buffer in enumerate(outside)}
        self.strides, self.vector_bytes = dict(zip(outside, strides, strict=True)), vector_bytes
        wide = {buffer for buffer in outside if self.strides[buffer] and width > 1}
        self.lanes, self.series = Lanes(width, wide=wide).spread(program.top), width
        self.lines: list[str] = []
        self.declared: set[str] = set()
        self.names: dict[Node, str] = {}
        self.said: dict[str, str] = {}
        self.counter, self.label, self.mask = itertools.count(), "start", "splat (i1 1)"
        self.scope(program.top)
        if (count := len(self.lines)) > BUDGET:
            raise Unsupported(f"it has {count:,} instructions, past the budget of {BUDGET:,}")

    # Text

    def say(self, text: str) -> str:
        name = f"%v{next(self.counter)}"
        self.lines.append(f"{name} = {text}")
        return name

    def once(self, text: str) -> str:
        """`say`, unless the same has been said on every way here."""
        if text not in self.said:
            self.said[text] = self.say(text)
        return self.said[text]

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    @contextlib.contextmanager
    def aside(self, **changes: Any) -> Iterator[None]:
        """For code that what follows cannot count on."""
        changes["said"] = dict(self.said)
        before = {name: getattr(self, name) for name in changes}
        vars(self).update(changes)
        yield
        vars(self).update(before)

    # Values

    def width(self, node: Node) -> int:
        return self.lanes.width if node in self.lanes.varying else 1

    def value(self, node: Node, width: int = 1) -> str:
        """Its name as a scalar, which is that of the first lane, or as a vector."""
        kind, vector = type_of(node.dtype), type_of(node.dtype, width)
        if node.value is not None:
            text = literal(node.value, node.dtype)
            return text if width == 1 else f"splat ({kind} {text})"
        if width == self.width(node):
            return self.names[node]
        name = self.splat(self.names[node], kind, width)
        if step := self.lanes.steps.get(node):
            steps = ", ".join(f"i64 {i * step}" for i in range(width))
            return self.once(f"add {vector} {name}, <{steps}>")
        return name

    def splat(self, name: str, kind: str, width: int) -> str:
        vector = f"<{width} x {kind}>"
        first = self.once(f"insertelement {vector} poison, {kind} {name}, i32 0")
        return self.once(
            f"shufflevector {vector} {first}, {vector} poison, <{width} x i32> zeroinitializer"
        )

    def lane(self, vector: str, kind: str, i: int) -> str:
        return self.say(f"extractelement <{self.lanes.width} x {kind}> {vector}, i32 {i}")

    def gathered(self, values: list[str], kind: str) -> str:
        vector = "poison"
        for i, x in enumerate(values):
            vector = self.say(
                f"insertelement <{len(values)} x {kind}> {vector}, {kind} {x}, i32 {i}"
            )
        return vector

    def scope(self, scope: Scope) -> None:
        special = {"loop": self.loop, "branch": self.branch, "load": self.load, "store": self.store}
        for node in scope.body:
            if node.op in special:
                special[node.op](node)
            elif node.op == "last":
                self.names[node] = self.value(node.args[0], self.width(node))
            elif node.op not in ("carry", "join"):
                self.arithmetic(node)

    def arithmetic(self, node: Node) -> None:
        width, kind = self.width(node), type_of(node.dtype)
        args = [self.value(x, width) for x in node.args]
        if width == 1 or not library_function(node):
            self.names[node] = self.say(instruction(node, args, width, self.declared))
            return
        lanes = ([self.lane(x, kind, i) for x in args] for i in range(width))
        values = [self.say(instruction(node, lane, 1, self.declared)) for lane in lanes]
        self.names[node] = self.gathered(values, kind)

    # Memory

    def addresses(self, access: Node, position: Node, offset: int) -> list[str]:
        """One pointer if the lanes are side by side or all the same, and else one for each."""
        (buffer, start), lanes = buffer_of(access).resolved(), self.lanes
        kind, pointer = type_of(buffer.dtype, in_memory=True), self.pointer(buffer)
        scale = self.spacing(buffer)
        stride = lanes.steps.get(position) or (self.strides.get(buffer, 1) * (buffer in lanes.wide))

        def moved(pointer: str, by: str | int, times: int = 1) -> str:
            step = kind if times == 1 else f"[{times} x {kind}]"
            unmoved = by in (0, "0")
            return (
                pointer if unmoved else self.once(f"getelementptr {step}, ptr {pointer}, i64 {by}")
            )

        if isinstance(start, Position):
            for index, times in start.terms:
                pointer = moved(pointer, self.once(f"mul i64 {self.value(index)}, {times * scale}"))
            start = start.offset
        offset = (offset + start) * scale
        if position in lanes.varying:
            each = (self.lane(self.names[position], "i64", i) for i in range(lanes.width))
            return [
                moved(moved(pointer, at, scale), offset + i * stride) for i, at in enumerate(each)
            ]
        pointer = moved(pointer, self.value(position), scale)
        count = 1 if stride in (0, 1) else lanes.width
        return [moved(pointer, offset + i * stride) for i in range(count)]

    def spacing(self, buffer: Buffer) -> int:
        """How far apart one series' entries are. In scratch, the other lanes' lie between them."""
        return self.lanes.width if buffer in self.lanes.wide and buffer not in self.strides else 1

    def scratch(self, buffer: Buffer) -> str:
        return self.once(f"getelementptr i8, ptr %scratch, i64 {buffer.detail * self.series}")

    def pointer(self, buffer: Buffer) -> str:
        if buffer.kind == "scratch":
            return self.scratch(buffer)
        if buffer not in self.pointers:
            name, kind = f"@table{len(self.pointers)}", type_of(buffer.dtype, in_memory=True)
            values = ", ".join(f"{kind} {literal(x, buffer.dtype)}" for x in buffer.detail)
            self.declared.add(f"{name} = private constant [{buffer.size} x {kind}] [{values}]")
            self.pointers[buffer] = name
        return self.pointers[buffer]

    def read(self, pointers: list[str], dtype: Any, width: int) -> str:
        kind = type_of(dtype, width if len(pointers) == 1 else 1, in_memory=True)
        values = [self.say(f"load {kind}, ptr {x}, align {dtype.itemsize}") for x in pointers]
        return values[0] if len(values) == 1 else self.gathered(values, kind)

    def load(self, node: Node) -> None:
        width = self.width(node)
        name = self.read(self.addresses(node, node.args[1], node.detail), node.dtype, width)
        is_set = f"icmp ne {type_of(node.dtype, width, True)} {name}, zeroinitializer"
        self.names[node] = self.say(is_set) if node.dtype == BOOL else name

    def store(self, node: Node) -> None:
        (position, x), lanes = node.args, self.lanes
        wide = lanes.differs(position) or buffer_of(node).resolved()[0] in lanes.wide
        width, pointers = lanes.width if wide else 1, self.addresses(node, position, node.detail[1])
        name, vector = self.value(x, width), type_of(x.dtype, width, in_memory=True)
        if x.dtype == BOOL:
            name = self.say(f"zext {type_of(BOOL, width)} {name} to {vector}")
        if lanes.is_masked(node):
            old = self.read(pointers, x.dtype, width)
            name = self.say(f"select <{width} x i1> {self.mask}, {vector} {name}, {vector} {old}")
        kind = vector if len(pointers) == 1 else type_of(x.dtype, in_memory=True)
        for i, pointer in enumerate(pointers):
            value = name if len(pointers) == 1 else self.lane(name, kind, i)
            self.lines.append(f"store {kind} {value}, ptr {pointer}, align {x.dtype.itemsize}")

    # Control

    def loop(self, node: Node) -> None:
        loop, width = node.detail, 1
        if loop.independent and self.lanes.width == 1:
            width = self.rounds_at_once(loop)
        whole = loop.rounds // width * width

        def rounds(first: str, width: int) -> None:
            self.names[loop.index] = first
            if width == 1:
                return self.scope(loop.scope)
            with self.aside(lanes=Lanes(width, steps={loop.index: 1}).spread(loop.scope)):
                self.scope(loop.scope)

        if whole:
            carries = [x for x in loop.scope.body if x.op == "carry"]
            self.repeat(lambda first: rounds(first, width), width, whole, carries)
        if whole < loop.rounds:
            rounds(str(whole), loop.rounds - whole)

    def rounds_at_once(self, loop: Loop) -> int:
        """Two vectors' worth, unless they would have to be gathered, which takes much code."""
        steps = Lanes(2, steps={loop.index: 1}).spread(loop.scope).steps
        accesses = [x for x in walk(loop.scope) if x.op in ("load", "store")]
        if any(steps.get(x.args[x.op == "load"], 1) != 1 for x in accesses) and loop.scope.is_rare:
            return 1
        return 2 * self.vector_bytes // max(4, *(buffer_of(x).dtype.itemsize for x in accesses))

    def repeat(self, body: Callable[[str], None], step: int, end: int, carries: list[Node]) -> None:
        here, before = f"loop{next(self.counter)}", self.label
        kinds = ["i64", *(type_of(x.dtype, self.width(x)) for x in carries)]
        firsts = ["0", *(self.value(x.args[0], self.width(x)) for x in carries)]
        names = [f"%{here}.{i}" for i in range(len(kinds))]
        self.names.update(zip(carries, names[1:], strict=True))
        self.lines.append(f"br label %{here}")
        self.begin(here)
        top = len(self.lines)
        body(names[0])
        nexts = [self.say(f"add nuw nsw i64 {names[0]}, {step}")]
        nexts += [self.value(x.args[1], self.width(x)) for x in carries]
        again = self.say(f"icmp ne i64 {nexts[0]}, {end}")
        self.lines.append(f"br i1 {again}, label %{here}, label %{here}.end")
        self.lines[top:top] = [
            f"{name} = phi {kind} [{first}, %{before}], [{later}, %{self.label}]"
            for name, kind, first, later in zip(names, kinds, firsts, nexts, strict=True)
        ]
        self.begin(f"{here}.end")

    def branch(self, node: Node) -> None:
        (then, otherwise), here = node.inner, f"branch{next(self.counter)}"
        joins = [x for x in node.scope.body if x.op == "join" and x.detail is node]
        kinds = [type_of(x.dtype, self.width(x)) for x in joins]

        def arm(scope: Scope, mask: str) -> list[str]:
            with self.aside(mask=mask):
                self.scope(scope)
                return [self.value(x.args[scope is otherwise], self.width(x)) for x in joins]

        def merged(*ways: tuple[list[str], str]) -> list[str]:
            choices = ([f"[{x}, %{label}]" for x in values] for values, label in ways)
            return [self.say(f"phi {k} {a}, {b}") for k, a, b in zip(kinds, *choices, strict=True)]

        def only_if(label: str, test: str, run: Any, rest: list[str], hint: str) -> list[str]:
            before = self.label
            self.lines.append(f"br i1 {test}, label %{label}, label %{label}.end{hint}")
            self.begin(label)
            way = run(), self.label
            self.lines.append(f"br label %{label}.end")
            self.begin(f"{label}.end")
            return merged(way, (rest, before))

        if node in self.lanes.varying:
            # Each arm runs if any lane takes it, and the lanes that do not are masked.
            width, taken = self.lanes.width, self.names[node.args[0]]
            flags = type_of(BOOL, width)
            untaken = self.say(f"xor {flags} {taken}, splat (i1 1)")
            masks = [self.say(f"and {flags} {x}, {self.mask}") for x in (taken, untaken)]
            bits = [self.say(f"bitcast {flags} {x} to i{width}") for x in masks]
            tests = [self.say(f"icmp ne i{width} {x}, 0") for x in bits]
            if otherwise.body:
                nothing = ["zeroinitializer"] * len(joins)
                usual = only_if(
                    f"{here}.usual", tests[1], lambda: arm(otherwise, masks[1]), nothing, ""
                )
            else:
                usual = arm(otherwise, masks[1])

            def blended() -> list[str]:
                rows = zip(kinds, arm(then, masks[0]), usual, strict=True)
                return [self.say(f"select {flags} {taken}, {k} {x}, {k} {y}") for k, x, y in rows]

            names = only_if(here, tests[0], blended, usual, RARELY)
        else:
            self.lines.append(
                f"br i1 {self.value(node.args[0])}, label %{here}.0, label %{here}.1{RARELY}"
            )
            ways = []
            for i, scope in enumerate(node.inner):
                self.begin(f"{here}.{i}")
                ways.append((arm(scope, self.mask), self.label))
                self.lines.append(f"br label %{here}.end")
            self.begin(f"{here}.end")
            names = merged(*ways)
        self.names.update(zip(joins, names, strict=True))


RARELY = ', !prof !{!"branch_weights", i32 1, i32 100}'
