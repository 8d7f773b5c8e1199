"""One step at a time, outside JAX: from Python, or as C."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from . import backends, c99
from .jaxprs import bind, evaluate, interpret, only
from .native.direct import Routine
from .patterns import constant_p
from .scalar import RARE, REFUSED, Unsupported, plans, translate_in_place

Arrays = Sequence[np.ndarray]


class Recurrence:
    """`function(state, given, fixed)`, which gives `(valid, state, outputs, status)`, as traced.

    `fixed` is the same at every step, so what depends on nothing else is worked out once. A step
    that is not `valid` changes nothing, and has the status `REFUSED`.

    Attributes:
        outputs: Their shapes and types.
    """

    def __init__(self, function: Callable, state: PyTree, given: PyTree, fixed: PyTree):
        traced = jax.make_jaxpr(function, return_shape=True)
        closed, (_, after, self.outputs, _) = traced(state, given, fixed)
        if types_of(after) != types_of(state):
            raise TypeError("A step must leave its state in the same shapes and types.")
        self.states, self.moving = (len(jax.tree.leaves(x)) for x in (state, (state, given)))
        self.closed, self.wide = closed, jax.enable_x64.value

    def on(self, state: PyTree, given: PyTree, fixed: PyTree, outputs: Arrays) -> Callable:
        """A call that takes one step on the memory of these NumPy arrays, and gives its status."""
        state, given, fixed = map(jax.tree.leaves, (state, given, fixed))
        if types_of([*state, *given]) != types_of(list(self.closed.in_avals[: self.moving])):
            raise TypeError(
                "A step's memory must have the shapes and types that it was traced for."
            )
        reason = backends.objection("cpu")
        if reason or isinstance(reason := self._native, str):
            backends.log.debug("Using XLA, since %s.", reason)
            return functools.partial(self._through_jit, state, given, fixed, outputs)
        backends.log.debug("Using native code (%s).", self._native.summary)
        status = np.zeros((), np.int32)
        return self._native.on([*given, *self._invariants(fixed)], [*state, *outputs, status])

    def in_c(
        self, state: Sequence[str], given: Sequence[str], fixed: Sequence, outputs: Sequence
    ) -> c99.Printer:
        """The body of a C function on arrays of these names. An output with None is left out."""
        wanted = [True, *map(bool, (*state, *outputs)), True]
        step, known = only(self._parts[1], wanted), self._invariants(fixed)
        translation = functools.partial(translate_in_place, step, self.states, known, {})
        program = plans.first_that_fits(plans.FOR_LESS_CODE, translation)
        return c99.Printer(program, given, [*state, *filter(None, outputs)])

    @functools.cached_property
    def _parts(self) -> tuple[Callable, core.Jaxpr]:
        """A function from `fixed` to the invariants, and the step, which takes those instead."""
        closed = jax.make_jaxpr(functools.partial(_opened, self.closed))(*self.closed.in_avals)
        jaxpr = closed.jaxpr
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.invars, *jaxpr.constvars])
        once, each = _hoisted(only(jaxpr, [True] * len(jaxpr.outvars)), self.moving)
        return jax.jit(lambda *fixed: evaluate(once, *fixed, *closed.consts)), each

    def _invariants(self, fixed: Sequence) -> list[np.ndarray]:
        return [np.array(x, order="C") for x in self._parts[0](*fixed)]

    @functools.cached_property
    def _native(self) -> Any:
        """The `Routine`, or why there is none."""
        try:
            return Routine(self._parts[1], self.states)
        except Unsupported as error:
            return str(error)
        except Exception as error:
            return f"compiling failed with {error!r}"

    @functools.cached_property
    def _compiled(self) -> Callable:
        return jax.jit(core.jaxpr_as_fun(self.closed))

    def _through_jit(self, state: Arrays, given: Arrays, fixed: Sequence, outputs: Arrays) -> int:
        with jax.enable_x64(self.wide):
            valid, *found, status = map(np.array, self._compiled(*state, *given, *fixed))
        for memory, x in zip([*state, *outputs], found, strict=True):
            np.copyto(memory, x, where=valid)
        return int(status) if valid else REFUSED


def types_of(tree: PyTree) -> tuple:
    """Its structure, and the shape and type of each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((x.shape, x.dtype) for x in leaves)


def _opened(closed: Any, *args: Any) -> list[Any]:
    """Evaluate a jaxpr, with no call left in it."""

    def equation(eqn: Any, args: list[Any]) -> Any:
        with jax.named_scope(RARE if RARE in str(eqn.source_info.name_stack) else "_"):
            return bind(eqn, *args)

    return interpret(closed, args, equation, lambda x, dtype: np.asarray(x, dtype))


def _hoisted(jaxpr: core.Jaxpr, moving: int) -> tuple[core.Jaxpr, core.Jaxpr]:
    """What depends only on the arguments after the first `moving`, and the rest.

    What depends on none is in both. A `Pattern` stays in the step, where its zeros save work.
    """
    moves, fixed = set(jaxpr.invars[:moving]), set(jaxpr.invars[moving:])
    once, each = [], []
    for eqn in jaxpr.eqns:
        used = _variables(eqn.invars)
        if eqn.effects or eqn.primitive is constant_p or not moves.isdisjoint(used):
            moves.update(eqn.outvars)
            each.append(eqn)
        elif fixed.isdisjoint(used):
            once.append(eqn)
            each.append(eqn)
        else:
            fixed.update(eqn.outvars)
            once.append(eqn)
    read = _variables([*(v for eqn in each for v in eqn.invars), *jaxpr.outvars])
    invariants = [v for v in dict.fromkeys(read) if v in fixed]
    return (
        jaxpr.replace(invars=jaxpr.invars[moving:], eqns=once, outvars=invariants, effects=set()),
        jaxpr.replace(invars=[*jaxpr.invars[:moving], *invariants], eqns=each),
    )


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, core.Literal)]
