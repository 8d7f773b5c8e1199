"""The program of one step that changes its state where it lies, so that a window is not copied."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..jaxprs import only
from . import control, tensors
from .builder import Builder, Plan
from .program import Program, Scope
from .translate import buffers, check_rules, finished, run

#: The status of a step that was not taken.
REFUSED = -1


def translate_in_place(
    jaxpr: Any,
    states: int,
    known: Sequence[np.ndarray],
    expansions: Mapping[str, Callable],
    plan: Plan,
) -> Program:
    """The program of a jaxpr from (*state, *given) to (valid, *state, *outputs, status).

    The last of `given` become constants, if their values are `known`. The state is among the
    program's results. Unless the step is valid, only the status is written.
    """
    check_rules(jaxpr)
    b, unknown = Builder(plan, expansions), len(jaxpr.invars) - len(known)
    arguments = buffers(b, jaxpr.invars[states:unknown], "argument")
    results = buffers(b, jaxpr.outvars[1:], "result")
    state, outputs = results[:states], results[states:]
    given = [*state, *arguments, *(tensors.constant(b, x, x.dtype) for x in known)]

    (valid,) = run(b, only(jaxpr, [True] + [False] * len(results)), given)
    refused = b.apply("xor", tensors.entries_of(b, valid)[0], True)
    with b.at(Scope(b.top, is_rare=True)) as refusal:
        tensors.write(b, outputs[-1], tensors.constant(b, REFUSED, outputs[-1].dtype))
    with b.at(Scope(b.top)) as step:
        found = run(b, only(jaxpr, [False] + [True] * len(results)), given)
        for output, x in zip(outputs, found[states:], strict=True):
            tensors.write(b, output, x)
        control.overwrite(b, state, found[:states])
    b.branch(refused, refusal, step)
    return finished(b, arguments, results)
