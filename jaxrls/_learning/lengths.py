"""One program for fits to series of many lengths, as `run` has."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax

from .. import losses
from .._base import as_numbers, per_step
from .._base.parameters import partition
from .._base.samples import admit_length
from .._filtering.driver import Estimator, named_data
from .._filtering.padding import padded


def takes_padding(loss: Any) -> bool:
    """Whether it is one of ours, or None for the model's own."""
    return any(loss is x for x in (None, losses.nll, losses.prediction_error, losses.residual))


def is_ours(model: Any, method: str) -> bool:
    """Whether that method is the library's. A subclass may have one of its own."""
    return getattr(getattr(type(model), method, None), "__module__", "").startswith("jaxrls.")


def fit_any_length(call: Callable, model: Any, loss: Any, data: tuple, named: dict) -> tuple:
    """`call` of these arguments, which are padded if the loss is known to allow that."""
    # A refusal is made again below, where it names the caller's own shapes.
    with contextlib.suppress(TypeError, ValueError):
        if series := _series(model, loss, data, named):
            state, length = series.pop("state", None), series.pop("length", None)
            series["y"] = as_numbers("y", series["y"])
            if long := padded(model, series, admit_length(length, series["y"])):
                named_long = long.data | {"state": state, "length": long.length}
                result, found = call(long.model, loss, (), named_long)
                return long.cut_per_steps(result), found
    return call(model, loss, data, named)


def _series(model: Any, loss: Any, data: tuple, named: dict) -> dict[str, Any] | None:
    """The data by name, unless a user's own code would see it, or a value is learned by sample."""
    if not isinstance(model, Estimator) or not takes_padding(loss):
        return None
    ours = is_ours(model, "loss") and is_ours(model, "run")
    learned = jax.tree.leaves(per_step.rows_of(partition(model)[0]))
    series = named_data(model, *data, **named)
    whole = len(series) == len(data) + len(named) and series.get("y") is not None
    return series if ours and whole and not learned and "parallel" not in named else None
