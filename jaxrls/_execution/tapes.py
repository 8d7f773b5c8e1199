"""Keep the gradient of a large batch within an accelerator's memory."""

import math
from typing import Any

import jax
from jaxtyping import Array

from .driver import scan_with_short_tape
from .jaxprs import Batch, avals_of, bind, outside_loops, pullback, split_scan, traced
from .sharing import Common

#: The gradients of a batch store every carry of a loop while they fit in this many bytes in all.
TAPE_BYTES = 2**27
#: A shorter loop than this would save too little.
LONG = 32


def with_short_tapes(jaxpr: Any, batch: Batch, common: Common) -> tuple[Any, Common]:
    """The same work. If it is a gradient, it keeps √T carries of each loop that needs much room.

    When a loop is traced, its batch is not yet known. So it is differentiated again here.
    """
    sizes = [size for size, _ in batch]
    if common.forward is None or any(map(jax.export.is_symbolic_dim, sizes)):
        return jaxpr, common
    shortened = []

    def equation(eqn: Any, args: list[Array]) -> Any:
        if eqn.primitive.name != "scan" or eqn.params["length"] < LONG:
            return bind(eqn, *args)
        (consts, first, xs), body = split_scan(eqn, args), eqn.params["jaxpr"]
        room = sum(x.size * x.dtype.itemsize for x in avals_of(eqn.outvars[: len(first)]))
        if not xs or math.prod(sizes) * eqn.params["length"] * room <= TAPE_BYTES:
            return bind(eqn, *args)

        def step(carry: list[Array], x: list[Array]) -> tuple[list[Array], list[Array]]:
            out = jax.core.eval_jaxpr(body.jaxpr, body.consts, *consts, *carry, *x)
            return out[: len(first)], out[len(first) :]

        shortened.append(eqn)
        carry, ys = scan_with_short_tape(step, first, xs, eqn.params["reverse"])
        return [*carry, *ys]

    def run(*args: Array) -> list[Array]:
        return outside_loops(common.forward, (), args, equation)

    forward = traced(run, avals_of(common.forward.invars))
    if not shortened:
        return jaxpr, common
    return pullback(forward, common.wanted), common._replace(forward=forward)
