"""Evaluate a jaxpr on tensors, which leaves its scalar program behind."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..jaxprs import CALLS, avals_of, interpret, within
from . import arithmetic, control, products, shapes, sums, tensors
from .builder import Builder, Plan, Unrolling
from .memory import lay_out
from .program import BOOL, NUMBERS, Program, Unsupported
from .schedule import schedule
from .tensors import Tensor

#: Under this name, a select is made a branch. What only its last case needs then moves into that.
RARE = "jaxrls_rare"
IDENTITIES = {"copy", "copy_p", "name", "optimization_barrier", "reshard"}
RULES: dict[str, Callable] = {
    **shapes.RULES,
    **sums.RULES,
    "dot_general": products.dot,
    "jaxrls_constant": lambda b, out, pattern, **_: tensors.constant(b, pattern.array, out.dtype),
    "jaxrls_unread": shapes.empty,
    "jaxrls_written_out": lambda b, out, size: tensors.constant(b, size <= b.small, out.dtype),
    "platform_index": lambda b, out, platforms: tensors.constant(
        b, [not names or "cpu" in names for names in platforms].index(True), out.dtype
    ),
}


def translate(jaxpr: Any, expansions: Mapping[str, Callable], plan: Plan) -> Program:
    """The program of a jaxpr that closes over nothing. Raises `Unsupported` if it has none."""
    b = Builder(plan, expansions)
    arguments, results = buffers(b, jaxpr.invars, "argument"), buffers(b, jaxpr.outvars, "result")
    for result, x in zip(results, run(b, jaxpr, arguments), strict=True):
        tensors.write(b, result, x)
    return finished(b, arguments, results)


def check_rules(jaxpr: Any) -> None:
    """Name all that cannot be translated, by the functions of `jax.numpy` where those show."""
    known = {*RULES, *IDENTITIES, *CALLS, "cond", "scan", "stop_gradient"}

    def lacks_rule(eqn: Any) -> bool:
        foreign = any(x.dtype not in NUMBERS for x in avals_of(eqn.outvars))
        name = eqn.primitive.name
        return foreign or not (name in known or arithmetic.is_elementwise(name))

    def name_of(eqn: Any, lacking: Any) -> str:
        calls = (x.strip("_") for x in str(eqn.source_info.name_stack).split("/"))
        public = (x for x in calls if hasattr(jnp, x) or hasattr(jnp.linalg, x))
        return next(public, lacking.primitive.name)

    if names := {name_of(eqn, x) for eqn in jaxpr.eqns for x in within(eqn) if lacks_rule(x)}:
        raise Unsupported(f"it uses {', '.join(sorted(names))}")


def buffers(b: Builder, variables: Sequence[Any], kind: str) -> list[Tensor]:
    numbered = enumerate(avals_of(variables))
    return [tensors.allocated(b, x.shape, x.dtype, kind, i) for i, x in numbered]


def finished(b: Builder, arguments: list[Any], results: list[Any]) -> Program:
    program = Program(b.top, [x.buffer for x in arguments], [x.buffer for x in results])
    schedule(program)
    lay_out(program)
    return program


def constant_entries(function: Callable, *args: Any) -> np.ndarray:
    """The entries of the array that `function` gives which no argument changes, and else NaN."""
    fully = Unrolling(np.inf, np.inf, 1)
    b, closed = Builder(Plan(fully, fully, 100_000), {}), jax.make_jaxpr(function)(*args)
    given = [tensors.allocated(b, x.shape, x.dtype) for x in closed.in_avals]
    (x,) = run(b, closed, given)
    return np.array([node.value for node in tensors.entries_of(b, x)], float).reshape(x.shape)


def run(b: Builder, jaxpr: Any, args: Sequence[Tensor]) -> list[Tensor]:
    equation, constant = (functools.partial(f, b) for f in (_equation, tensors.constant))
    return interpret(jaxpr, args, equation, constant)


def _equation(b: Builder, eqn: Any, args: list[Tensor]) -> list[Tensor]:
    name = eqn.primitive.name
    if name in IDENTITIES:
        return args
    with b.at(b.home(args)):
        # What every round of a loop reads whole is worked out once, before it.
        if name != "dynamic_slice":
            args = [tensors.stored(b, x) if x.cost and _in_loop(b, x) else x for x in args]
        if name in ("scan", "cond"):
            return getattr(control, name)(b, functools.partial(run, b), eqn, args)
        if name == "select_n" and (chosen := _whole_choice(b, eqn, *args)):
            return chosen
        return _by_rule(b, eqn, args)


def _by_rule(b: Builder, eqn: Any, args: list[Tensor]) -> list[Tensor]:
    """The results of an equation that is no loop and no branch."""
    name, params, out = eqn.primitive.name, eqn.params, eqn.outvars[0].aval
    tensors.real_type(out.dtype)
    if rule := RULES.get(name):
        found: Any = rule(b, out, *args, **params)
        return found if eqn.primitive.multiple_results else [found]
    return [_elementwise(b, name, out, args, params)]


def _whole_choice(b: Builder, eqn: Any, flag: Tensor, *cases: Tensor) -> list[Tensor] | None:
    """A select by one flag, if that is known already or is `RARE`."""
    if flag.dtype != BOOL or flag.ndim:
        return None
    which = tensors.entries_of(b, flag)[0]
    if which.value is not None:
        return [cases[int(which.value)]] if cases[0].ndim else None
    if RARE not in str(eqn.source_info.name_stack):
        return None
    return control.branch(b, which, lambda xs: xs[:1], lambda xs: xs[1:], list(cases))


def _elementwise(b: Builder, name: str, out: Any, args: list[Tensor], params: dict) -> Tensor:
    rule = arithmetic.rule_for(name, [x.dtype for x in args], params)
    if rule is None or params.get("out_dtype") not in (None, args[0].dtype):
        raise Unsupported(f"it uses {name} for {out.dtype} values")
    large = [x for x in args if x.size > 1]
    # A pattern of zeros and ones is kept, however large it is.
    patterned = name == "select_n" and args[0] in large and _is_constant(args[0])
    patterned |= name == "mul" and any(x.size == out.size and products.is_sparse(x) for x in large)
    patterned |= bool(large) and all(x.entries is not None and x.size == out.size for x in large)
    args = [x if x.shape == out.shape else shapes.broadcast(b, out, x, range(x.ndim)) for x in args]
    if patterned:
        args = [tensors.table(b, x.shape, x.dtype, tensors.entries_of(b, x)) for x in args]
    return tensors.mapped(b, functools.partial(rule, b), out.dtype, *args)


def _in_loop(b: Builder, x: Tensor) -> bool:
    return b.home([x]) is not b.scope


def _is_constant(x: Tensor) -> bool:
    return x.entries is not None and all(node.value is not None for node in x.entries)
