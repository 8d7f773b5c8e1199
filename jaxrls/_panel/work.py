"""What is done with one series of a panel, under `vmap`. Its `data` is by argument."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base import Padding, Samples, at_precision, by_row, replace
from .._base.held import with_own_constants
from .._learning import fit as learning
from .._learning.batches import with_own_rows
from .._learning.lengths import takes_padding
from .._learning.result import scored_by, with_models
from .._recursive.rls import RLS
from .._state_space import smoother
from .._state_space.results import SmoothResult
from .._tables.columns import Path, Predictions, columns, deviations
from .._tables.frames import Contents, contents_of


class Outcome(NamedTuple):
    """Whether a series went through, and whether it ended with every estimate known."""

    ok: Bool[Array, ""]
    identified: Bool[Array, ""]


def run(model: Any, data: dict, padding: Padding, _: None, keep: tuple) -> tuple[Contents, Outcome]:
    model, args, named = _call(model, data, padding)
    out = model.run(*args, **named, keep=keep)
    return _known(out), Outcome(out.ok, out.identified[padding.length - 1])


def smooth(model: Any, data: dict, padding: Padding, _: None) -> tuple[Contents, Outcome]:
    model, data = with_own_rows(model, data)
    out = smoother.smooth(model, None, Samples(**data), replace(padding, length=None), None)
    return _known(out), Outcome(out.ok, jnp.isfinite(out.cov[padding.length - 1]).all())


def forecast(model: Any, data: dict, padding: Padding, ahead: dict, steps: int) -> tuple:
    past, args, named = _call(model, data, padding)
    state = past.run(*args, **named).state
    if isinstance(model, RLS):
        prediction, variance = map(columns, model.predict(state, ahead["X"]))
        known = jnp.where(jnp.isinf(variance), jnp.nan, prediction)
        fit = Predictions(None, known, None, variance**0.5)
        return None, (Contents(Path(prediction[:, :0, None], None), fit, {}), state.ok)
    model, ahead = with_own_rows(model, ahead)
    out = model.forecast(state, steps, **ahead)
    return None, (_known(out), out.ok)


def fit(model: Any, data: dict, padding: Padding, _: None, how: dict, *static: Any) -> tuple:
    """The result, without the series' own regressors, and whether it had anything to go by."""
    whole, args, named = _call(model, data, padding if takes_padding(how["loss"]) else None)
    result = learning.fit(whole, *args, **named, **how, **dict(static))
    scored = scored_by(result)
    informed = result.ok & ((result.steps > 0) | result.converged if scored is None else scored > 0)
    if "regressors" in data:
        result = with_models(result, lambda x: replace(x, parts=x.parts[:-1]))
    # Weak types do not survive the host, where they would become doubles.
    return None, (at_precision(result, result.loss.dtype), informed)


def loss(model: Any, data: dict, padding: Padding, _: None, function: Any) -> tuple:
    model, args, named = _call(model, data, padding if takes_padding(function) else None)
    return None, with_own_constants(function or type(model).loss, model, *args, **named)


def arguments(data: dict, length: Any) -> tuple[tuple, dict]:
    """The data as a loss takes it, by position and by name."""
    named = {name: x for name, x in data.items() if name not in ("X", "y")}
    args = tuple(data[name] for name in ("X", "y") if name in data)
    return args, named | ({} if length is None else {"length": length})


def _call(model: Any, data: dict, length: Any) -> tuple[Any, tuple, dict]:
    model, data = with_own_rows(model, data)
    return model, *arguments(data, length)


def _known(out: Any) -> Contents:
    """A result's contents, with NaN in place of what is arbitrary until it is identified."""
    (values, std), fit, flags = contents_of(out)
    known = False if isinstance(out, SmoothResult) else by_row(out.identified, values)
    known |= False if std is None else jnp.isfinite(std)
    if fit is not None:
        unknown = jnp.isinf(columns(deviations(out.variance, out.variance.ndim > out.error.ndim)))
        prediction, error = (jnp.where(unknown, jnp.nan, x) for x in (fit.prediction, fit.error))
        fit = Predictions(None, prediction, error, fit.std)
    return Contents(Path(jnp.where(known, values, jnp.nan), std), fit, flags)
