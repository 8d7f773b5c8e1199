"""The text of the two C files."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._execution import REFUSED, c99

Members = Mapping[str, np.ndarray]


class Argument(NamedTuple):
    """One pointer of `NAME_step`, to an array of the shape and type of `like`."""

    name: str
    meaning: str
    like: Any


def members(state: Any) -> Members:
    """Those of the struct. The keys of a strategy's memory are the user's text, so they count."""
    return {f"a{i}": x for i, x in enumerate(jax.tree.leaves(state))}


def header(name: str, members: Members, arguments: Sequence[Argument], body: c99.Printer) -> str:
    width = max(len(x.name) for x in arguments) + 2
    described = [
        line
        for x in arguments
        for line in textwrap.wrap(
            f"{_extent(x.like)}. {x.meaning}",
            96,
            initial_indent=f" *   {x.name:{width}}",
            subsequent_indent=f" *   {'':{width}}",
        )
    ]
    flat = {member: _flat(x) for member, x in members.items() if x.size}
    return _HEADER.format(
        name=name,
        members="\n".join(f"    {c99.TYPES[x.dtype]} {k}[{x.size}];" for k, x in flat.items()),
        described="\n".join(described),
        refused=REFUSED,
        scratch=body.scratch,
        step=_declaration(name, arguments),
    )


def code(name: str, members: Members, arguments: Sequence[Argument], body: c99.Printer) -> str:
    filled = [line for member, x in members.items() if x.size for line in _filled(member, x)]
    step = _declaration(name, arguments)
    return _CODE.format(name=name, init=_indented(filled), step=step, body=_indented(body.lines))


def _flat(x: Any) -> np.ndarray:
    """Its numbers as C has them: by rows, and a complex one as two."""
    return np.ravel(x).view(np.real(x).dtype)


def _kind(like: Any) -> str:
    return c99.TYPES[np.finfo(like.dtype).dtype]


def _extent(like: Any) -> str:
    is_complex = like.dtype.kind == "c"
    order = f", as {' by '.join(map(str, like.shape))}, row by row" * (like.ndim > 1)
    parts = ", with each real part before its imaginary one" * is_complex
    return f"{_kind(like)}[{like.size * (1 + is_complex)}]{order}{parts}"


def _declaration(name: str, arguments: Sequence[Argument]) -> str:
    pointers = [
        f"{'const ' * (x is not arguments[-1])}{_kind(x.like)} *{x.name}" for x in arguments
    ]
    return f"int {name}_step({name}_state *state, {', '.join(pointers)})"


def _filled(member: str, x: np.ndarray) -> list[str]:
    """A window's rings begin as one row many times over, which is written once."""
    flat = _flat(x)
    periods = 1, flat.size // len(np.atleast_1d(x)), flat.size
    period = next(n for n in periods if np.resize(flat[:n], flat.size).tobytes() == flat.tobytes())
    value = c99.literal(flat[0], flat.dtype) if period == 1 else f"{member}[i % {period}]"
    declared = [] if period == 1 else c99.table(member, list(flat[:period]), flat.dtype)
    return [*declared, f"for (int32_t i = 0; i < {flat.size}; i++) state->{member}[i] = {value};"]


def _indented(lines: Sequence[str]) -> str:
    def each(depth: int = 1) -> Iterator[str]:
        for line in lines:
            depth -= line.startswith("}")
            yield "    " * depth + line
            depth += line.endswith("{")

    return "\n".join(each())


_HEADER = """\
/* An estimator, written by jaxrls.to_c. It is C99, and uses no heap and no global state. */
#ifndef JAXRLS_{name}_H
#define JAXRLS_{name}_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

/* All that the estimator knows. It may be copied, but its members are private. */
typedef struct {{
{members}
}} {name}_state;

/* Set the state to the one that it was exported with. */
void {name}_init({name}_state *state);

/* Take in one sample. The arrays must not overlap.
 *
{described}
 *
 * It returns 0 while the estimator is ok. It returns {refused} for an invalid value, such as an
 * infinity, and then changes nothing. It returns a positive number once the arithmetic has broken
 * down, and from then on: start again, or go back to a copy of the state.
 *
 * Its working arrays take {scratch} bytes of the stack. Its scalars take more, by as much as the
 * compiler decides: GCC and Clang report the whole with -fstack-usage. */
{step};

#ifdef __cplusplus
}}
#endif

#endif
"""
_CODE = """\
/* Written by jaxrls.to_c. The header says how to call it. */
#include "{name}.h"

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "NaN and infinity have meanings here. Compile this file without -ffast-math."
#endif

void {name}_init({name}_state *state)
{{
{init}
}}

{step}
{{
{body}
}}
"""
