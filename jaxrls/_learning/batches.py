"""Series to learn one model from, which are too unequal in length to share an array."""

from typing import Any

import equinox as eqx

from .._state_space.regressors import with_regression


class Batches(eqx.Module):
    """Stands for all the data of a pooled fit.

    Attributes:
        batches: Each is the loss's arguments, by position and by name, with a leading axis of
            series. Its `"regressors"`, if it has any, join the model instead.
    """

    batches: list[tuple[tuple, dict[str, Any]]]


def with_own_rows(model: Any, named: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The model for one series, and the rest of that series' data."""
    rest = {name: x for name, x in named.items() if name != "regressors"}
    return with_regression(model, named["regressors"]) if "regressors" in named else model, rest
