"""The native back end's printer, for a series that has one CUDA thread, or several of a warp.

In the function that it prints, `%scratch` is that of the thread's block, and `%slot` is the place
of its series among those that the block works on at once.
"""

from ..native.instructions import type_of
from ..native.printer import Printer
from ..scalar.program import Buffer, Loop, Node, Program


class ThreadPrinter(Printer):
    """The `slots` series of a block interleave their scratch, so that its accesses coalesce.

    Threads do not keep in step. None touches another's bytes, since only arrays whose entries have
    one size share any (see `memory.py`).
    """

    def __init__(self, program: Program, slots: int):
        self.slots = slots
        super().__init__(program, 1, [0] * (len(program.arguments) + len(program.results)), 0)

    def rounds_at_once(self, loop: Loop) -> int:
        return 1

    def spacing(self, buffer: Buffer) -> int:
        return self.slots if buffer.kind == "scratch" else 1

    def scratch(self, buffer: Buffer) -> str:
        kind = type_of(buffer.dtype, in_memory=True)
        own = self.once(f"getelementptr {kind}, ptr %scratch, i64 %slot")
        return self.once(f"getelementptr i8, ptr {own}, i64 {buffer.detail * self.slots}")


class WarpPrinter(ThreadPrinter):
    """`threads` threads share a series, and take turns at the rounds of its independent loops.

    All else is done by each of them alike, so they agree on every scalar and every branch. They
    wait for each other around such a loop, and before any other store, which could overwrite what a
    slower one has yet to read. `%rank` is the thread's place among them, and `%mask` names them.
    """

    def __init__(self, program: Program, threads: int):
        self.threads, self.bytes, self.divided = threads, program.scratch, False
        super().__init__(program, 1)

    def scratch(self, buffer: Buffer) -> str:
        own = self.once(f"getelementptr [{self.bytes} x i8], ptr %scratch, i64 %slot")
        return self.once(f"getelementptr i8, ptr {own}, i64 {buffer.detail}")

    def barrier(self) -> None:
        self.declared.add("declare void @llvm.nvvm.bar.warp.sync(i32)")
        self.lines.append("call void @llvm.nvvm.bar.warp.sync(i32 %mask)")

    def store(self, node: Node) -> None:
        if not self.divided:
            self.barrier()
        super().store(node)

    def loop(self, node: Node) -> None:
        loop = node.detail
        if self.divided or not loop.independent:
            return super().loop(node)

        def turn(first: str) -> None:
            here = f"turn{next(self.counter)}"
            index = self.names[loop.index] = self.say(f"add nuw nsw i64 {first}, %rank")
            inside = self.say(f"icmp ult i64 {index}, {loop.rounds}")
            self.lines.append(f"br i1 {inside}, label %{here}, label %{here}.end")
            self.begin(here)
            with self.aside(divided=True):
                self.scope(loop.scope)
            self.lines.append(f"br label %{here}.end")
            self.begin(f"{here}.end")

        self.barrier()
        self.repeat(turn, self.threads, -(-loop.rounds // self.threads) * self.threads, [])
        self.barrier()
