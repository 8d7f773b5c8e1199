"""The keywords that replace a model's arguments for one step."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from .._base import arrays_for, checks, is_concrete, per_step, unwrap
from .._base.keywords import Place, value_at, with_value
from .._base.labels import Labels, continued, of_rows
from .._filtering.driver import Estimator, keywords_of
from .._state_space.parts import Noise
from .._state_space.regressors import columns_of


def plain(model: Any) -> Any:
    """A caller's model, unwrapped."""
    if not isinstance(model, Estimator):
        fix = " A fit has it as .model." * hasattr(model, "params")
        must = "be a recursive estimator, such as Kalman or RLS"
        raise TypeError(f"model must {must}, but got {type(model).__name__}.{fix}")
    refuse_traced("model", model)
    return unwrap(model)


def refuse_traced(name: str, tree: Any) -> None:
    if not all(map(is_concrete, jax.tree.leaves(tree))):
        raise TypeError(f"{name} is being traced. Under jit, vmap or grad, use the model's step.")


def places_of(model: Estimator, names: Collection[str]) -> dict[str, Place]:
    """Where these keywords' values go. Each `PerStep` must be among them."""
    known = keywords_of(model)
    for name in names:
        if name not in known:
            several = [x for x in known if x.endswith(f"_{name}")]
            fix = f"Say whose: {' or '.join(several)}" if several else f"It has {', '.join(known)}"
            fix = fix if known else "It has none"
            raise TypeError(f"{name!r} is not one argument that a step can replace. {fix}.")
    places = {name: known[name] for name in names}
    if len(set(places.values())) < len(places):
        raise TypeError(f"Two of the keywords {list(places)} replace the same argument.")
    rest = model
    for place in places.values():
        rest = with_value(rest, place, None)
    for path, varying in per_step.by_path(rest).items():
        found = next((x for x, place in known.items() if value_at(rest, place) is varying), None)
        fix = f"Give {found} with each sample, or pick" if found else "Pick"
        raise ValueError(f"{found or path} is a PerStep. {fix} one step with model.at(t).")
    return places


def check_columns(model: Estimator, places: Mapping[str, Place], given: Mapping) -> None:
    """Refuse a row of a frame that has the columns of the model's own in another order."""
    for name, place in places.items():
        own = Labels(None, {name: columns_of(value_at(model, place))})
        continued(own, of_rows(**{name: given[name]}))


def for_one_step(model: Estimator, places: Mapping[str, Place], given: Mapping, y: Any) -> Any:
    """`model` with the `given` values in their places, for the step that measures y."""
    for name, place in places.items():
        value, own, is_noise = given[name], value_at(model, place), _is_noise(model, place)
        if np.shape(value) != (shape := per_step.entry_shape(own)):
            must = f"have the shape of the model's own, {shape}"
            fix = "Mark the sensors that are silent with NaN in y." * is_noise
            raise checks.wrong_shape(name, must, np.shape(value), fix)
        if is_noise and shape[:1] in [(), np.shape(y)]:
            value = _unless_silent(value, per_step.at(own, 0), y)
        model = with_value(model, place, value)
    return model


def _is_noise(model: Estimator, place: Place) -> bool:
    named = place[-1] in ("observation_cov", "noise_cov")
    return named or isinstance(value_at(model, place[:-1]), Noise)


def _unless_silent(R: Any, usual: Any, y: Any) -> Any:
    """A noise covariance may be NaN for what is missing, which then has its `usual` variance."""
    xp = arrays_for(R, usual, y)
    silent = xp.isnan(y) if np.ndim(R) else xp.isnan(y).all()
    if np.ndim(R) < 2:
        return xp.where(silent & xp.isnan(R), usual, R)
    silent &= xp.isnan(R).any(axis=0) | xp.isnan(R).any(axis=1)
    return xp.where(silent[:, None] | silent[None, :], usual * xp.eye(len(R), dtype=R.dtype), R)
