"""A model's step as C."""

import os
import pathlib
import re
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._base import ArrayLike, as_numbers, at_precision, checks, common_dtype, eps_of, per_step
from .._base.arrays import with_real_type
from .._base.boundary import working_dtype
from .._base.digits import unrounded
from .._base.keywords import Place, value_at
from .._base.labels import continued, labelled, labels_of
from .._execution import Precision, Unsupported, on_host_if_small, using_precision
from .._filtering import driver, failure
from .._filtering.state import state_is_ok
from .._recursive.lms import LMS
from .._recursive.results import LMSState, RecursiveResult, RLSState
from .._recursive.rls import RLS
from .._state_space.model import StateSpace
from .._state_space.results import KalmanResult, KalmanState
from . import keywords, sources
from .sources import Argument
from .step import settled, step_for

#: C's keywords, and the headers that the code includes, which one of ours would hide.
_TAKEN = """auto break case char const continue default do double else enum extern float for goto if
inline int long register restrict return short signed sizeof static struct switch typedef union
unsigned void volatile while _Bool _Complex _Imaginary math stdint"""
_MEANINGS = {
    "x": "The regressors, or the input of the basis. NaN marks them as missing.",
    "y": "The measurement. NaN marks what is missing.",
    "inputs": "The inputs, u, which must be finite.",
    "weight": "The sample's weight. Zero leaves it out.",
}
_ESTIMATES: dict[type, tuple[str, str]] = {
    KalmanResult: ("mean", "Receives the estimate of the state, in the model's order."),
    RecursiveResult: ("coef", "Receives the coefficients."),
}


@on_host_if_small
def to_c(
    model: StateSpace | RLS | LMS,
    path: str | os.PathLike,
    *sample: ArrayLike,
    state: KalmanState | RLSState | LMSState | None = None,
    varying: Iterable[str] = (),
) -> None:
    """Write a model's step as C99, to `path.h` and `path.c`. The header describes each argument.

    Args:
        model: Any recursive estimator. Its values become constants.
        path: Without a suffix. Its last part begins each name in the code.
        *sample: The data of one `step`, which give the shapes and the precision.
        state: What `NAME_init` gives. By default, the prior.
        varying: Keywords of `Stream.step`, whose values each call is to be given.

    Raises:
        ValueError: If the file's name is not a C identifier, the model uses an operation that
            cannot be exported, or a value is beyond the range of the precision. Also as for
            `Stream.step`. Nothing is written then.
        TypeError: As for `Stream` and its `step`.
    """
    path, model = pathlib.Path(path), keywords.plain(model)
    if not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", path.name) or path.name in _TAKEN.split():
        must = "end in a C identifier that C does not use itself, with no suffix"
        raise checks.wrong("path", must, repr(path.name), 'Use one such as "build/tracker".')
    is_filter = isinstance(model, StateSpace)
    names = ("y", "inputs") if is_filter else ("x", "y")
    if not 2 - is_filter <= len(sample) <= 2:
        must = "y and any inputs" if is_filter else "x and y"
        raise TypeError(f"sample must be one step's {must}, but got {len(sample)} arrays.")
    varying = [varying] if isinstance(varying, str) else list(varying)
    if len(set(varying)) < len(varying):
        raise checks.wrong("varying", "name each argument once", varying)
    places = keywords.places_of(model, [x for x in varying if is_filter or x != "weight"])
    keywords.refuse_traced("state", state)
    if state is not None:
        driver.admit_state(model, state)
        checks.refuse_unless(state_is_ok(state), f"Nothing is exported, since {failure.BROKEN}.")

    data = dict(zip(names, sample, strict=False))
    if data.get("inputs") is None:
        data.pop("inputs", None)
    real = _precision(data, model, state)
    model, state = unrounded(model), unrounded(state)
    coarsest = eps_of((model, np.zeros((), real)))
    x64 = real == np.float64, jax.enable_x64.value
    with using_precision(Precision(real.name, real.name, *x64, coarsest, coarsest)):
        model, state = _rounded("model", model, real), _rounded("state", state, real)
        continued(state, driver.admit_sample(model, **data)[1])
        given = {name: as_numbers(name, x) for name, x in data.items()}
        given |= {x: _stand_in(model, places.get(x)) for x in varying}
        try:
            header, code = _sources(path.name, model, state, given, places)
        except Unsupported as error:
            raise ValueError(f"The model cannot be exported to C, since {error}.") from None
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".h").write_text(header)
    path.with_suffix(".c").write_text(code)


def _precision(data: dict[str, Any], model: Any, state: Any) -> np.dtype:
    """That of the sample's arrays, whatever JAX is set to. Python's numbers take the model's."""
    with jax.enable_x64(True):
        arrays = [as_numbers(name, x) for name, x in data.items()]
        if typed := [x for x in arrays if not jax.typeof(x).weak_type]:
            return np.finfo(common_dtype(typed)).dtype
    return np.finfo(common_dtype(model, state)).dtype


def _rounded(name: str, tree: Any, real: np.dtype) -> Any:
    """`tree` with no array that is wider than `real`."""

    def cast(x: Any) -> Any:
        if not eqx.is_inexact_array(x):
            return jax.device_put(np.asarray(x)) if getattr(x, "dtype", None) == np.int64 else x
        dtype = with_real_type(x, min(real, np.finfo(np.promote_types(x.dtype, "f4")).dtype))
        with np.errstate(over="ignore", under="ignore"):
            found = np.asarray(x).astype(dtype)
        if np.any(np.isinf(found) & np.isfinite(x)):
            fix = "Rescale it, or pass a sample in float64."
            raise ValueError(f"{name} holds a value beyond the range of {real}. {fix}")
        return jax.device_put(found)

    return labelled(jax.tree.map(cast, tree), labels_of(tree))


def _stand_in(model: Any, place: Place | None) -> Any:
    """A value of the shape and type that a keyword takes. A weight has no place."""
    return 1.0 if place is None else per_step.at(value_at(model, place), 0)


def _sources(name: str, model: Any, state: Any, given: dict, places: dict) -> tuple[str, str]:
    driver.stages_of(model).check()
    state = jax.tree.map(np.asarray, settled(model, state, given, pairs := tuple(places.items())))
    shapes = jax.eval_shape(lambda x: at_precision(x, working_dtype()), given)
    recurrence, _ = step_for(model, state, shapes, pairs, ())
    arguments = {key: _argument(key, places.get(key), shapes[key]) for key in given}
    field, meaning = _ESTIMATES[type(recurrence.outputs)]
    estimate = Argument(field, meaning, getattr(recurrence.outputs, field))
    members = sources.members(state)
    body = recurrence.in_c(
        [f"state->{member}" for member in members],
        [arguments[key].name for key in sorted(given)],
        jax.tree.leaves(model),
        [field if x is estimate.like else None for x in jax.tree.leaves(recurrence.outputs)],
    )
    if np.finfo(estimate.like.dtype).bits == 32 and np.dtype("float64") in body.types:
        raise Unsupported("it converts to float64 inside a float32 filter")
    parts = name, members, [*arguments.values(), estimate], body
    return sources.header(*parts), sources.code(*parts)


def _argument(keyword: str, place: Place | None, like: jax.ShapeDtypeStruct) -> Argument:
    """A part's name is the user's text, so the code calls a part by its number."""
    if place is None:
        return Argument(keyword, _MEANINGS[keyword], like)
    if place[0] != "parts":
        return Argument(keyword, f"The model's {keyword}, for this step.", like)
    part, field = place[1], str(place[2]).lstrip("_")
    name = field if keyword == field else f"part{part}_{field}"
    return Argument(name, f"The {field} of the model's parts[{part}], for this step.", like)
