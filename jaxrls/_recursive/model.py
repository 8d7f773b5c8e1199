"""The public calls that `RLS` and `LMS` share."""

from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, TypedDict, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from .._base import ArrayLike, admit, arrange, as_read, checks, is_concrete, owned, precise, release
from .._base.labels import Labels, labels_of, of_rows
from .._base.record import partial_method
from .._base.samples import Layout, Length, Samples, admit_length, blanked
from .._filtering import driver, failure
from .._filtering.constraints import check_names
from .._filtering.padding import at_any_length
from .._math.statistics import mean_square
from .results import LMSState, RecursiveResult, RLSState

StateType = TypeVar("StateType", RLSState, LMSState)


class RunOptions(TypedDict, total=False):
    """The keyword arguments of `run` that a loss takes."""

    weights: ArrayLike | None
    state: RLSState | LMSState | None
    length: Length | None


class Call(NamedTuple):
    """The arguments of `run`, as the driver takes them."""

    state: Any
    data: Samples
    length: Any


class Loss(NamedTuple):
    value: Float[Array, ""]
    ok: Bool[Array, ""]


class Recursive(driver.Estimator, Generic[StateType]):
    """A regression whose coefficients are updated by each sample."""

    _basis: eqx.AbstractVar[Any]
    _result_type = RecursiveResult
    _data = ("X", "y")
    _shown = ("basis",)

    @property
    def basis(self) -> Callable | None:
        """The map from one input to its features, if there is one."""
        return release(self._basis)

    def init(
        self, n_features: int, n_outputs: int | None = None, *, dtype: DTypeLike | None = None
    ) -> StateType:
        """The state before any sample.

        Args:
            n_features: The number of coefficients: with a basis, how many features it gives.
            n_outputs: k, if each `y` is a vector of outputs that share their regressors.
            dtype: The type of the data to come. By default, that of the model.

        Returns:
            An `RLSState` or `LMSState`, whose `coef` is `(n,)` or `(n, k)`.

        Raises:
            ValueError: If a size is below 1, or does not match the prior.
            TypeError: If a size is not a plain integer.
        """
        shape: tuple = () if n_outputs is None else (checks.count("n_outputs", n_outputs),)
        y, X = (1, *(shape or (1,))), (1, checks.count("n_features", n_features))
        return driver.init(self, Layout(shape, vector=False), y, X, dtype)

    def step(
        self,
        state: StateType,
        x: ArrayLike,
        y: ArrayLike,
        *,
        weight: ArrayLike = 1.0,
        keep: Iterable[str] = (),
    ) -> tuple[StateType, RecursiveResult]:
        """Take in one sample.

        Args:
            state: From `init`, an earlier `step`, or a result's `state`.
            x: One row of `run`'s `X`: `(n,)`, a scalar, or `(m, n)`.
            y: One row of its `y`: a scalar, `(k,)`, or `(m,)`.
            weight: The sample's share of the loss. Zero leaves it out.
            keep: As for `run`.

        Returns:
            The new state.
            That sample's row of a result. It has no time axis, and its `state` is `None`.

        Raises:
            ValueError: If `x` and `y` are not one sample, and as for `run`. Pick the step of a
                `PerStep` first, with `at`.
            TypeError: If `state` is not from this kind of estimator.

        Examples:
            >>> from jaxrls import RLS
            >>> rls = RLS()
            >>> state, _ = rls.step(rls.init(1), [1.0], 2.0)
            >>> state, row = rls.step(state, [1.0], 4.0)
            >>> print(row.prediction.round(2), row.error.round(2), state.coef.round(2))
            2.0 2.0 [3.]
        """
        return failure.checked_step(self, state, *self._admit_sample(x, y, weight), keep)

    def run(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        state: StateType | None = None,
        keep: Iterable[str] = (),
        length: Length | None = None,
    ) -> RecursiveResult:
        """Take in a series. NaN in `X` or `y` marks a missing sample.

        Args:
            X: `(T, n)`; `(T,)` for one regressor or a basis's input; or `(T, m, n)` for m
                measurements a step.
            y: `(T,)`; `(T, k)` for k outputs; or `(T, m)` with the third kind of `X`.
            weights: `(T,)`, each a sample's share of the loss. Zero leaves it out.
            state: Where to continue from. By default, the prior.
            keep: Further fields to fill: `"gain"`, and for an `RLS`, `"cov"`, `"stderr"`,
                `"noise_var"` and `"r2"`.
            length: Stop after this many rows, for padded series under `vmap`.

        Returns:
            A row for each sample, with `coef` `(T, n)` or `(T, n, k)`, and the end `state`.

        Raises:
            ValueError: If the shapes disagree, the data hold `inf`, a weight is negative or is NaN
                for a sample that is present, or only some of a row's k outputs are missing.
            ValueError: If a `PerStep` does not have T entries, `length` is not from 0 to T, or
                `keep` names another field.
            ValueError: If `state` cannot be continued: it has another size, was made without the
                model's `Window`, is in a covariance form where `"qr"` is needed, has seen the same
                columns in another order, has other constraints, or only one of it and the model has
                a `noise_cov`.
            TypeError: If `state` is not from this kind of estimator, `length` is not one integer,
                or `weights` is complex.

        Warns:
            UserWarning: If the result is not `ok`, the indexes of the frames disagree, or their
                dates run backwards or repeat.
        """
        call, labels = self._admit(X, y, weights=weights, state=state, length=length)
        out = at_any_length(driver.run, self, *call, checks.kept(keep, self._keepable))
        return failure.heard(driver.with_labels(out, labels, state, length), self, *call)

    @partial_method
    def _admit(
        self, X: Any, y: Any, *, weights: Any = None, state: Any = None, length: Any = None
    ) -> tuple[Call, Labels]:
        """Convert a series, and refuse what can be seen to be wrong with it or the state."""
        length = admit_length(length, y)
        data = admit(X, y, weights, length)
        if state is not None:
            driver.admit_state(self, state)
        if np.ndim(data.inputs) < 3 and np.ndim(data.y) == 2:
            _refuse_partial_rows(data, length)
        labels = driver.check_labels(self, state, X, y, weights=weights)
        check_names(labels_of(self), labels)
        return Call(owned(state), data, length), labels

    @partial_method
    def _admit_sample(self, x: Any, y: Any, weight: Any = 1.0) -> tuple[Samples, Labels]:
        weights = None if type(weight) is float and weight == 1 else weight
        sample = admit(x, y, weights, names=("x", "weight"))
        shapes = np.shape(sample.inputs), np.shape(sample.y)
        if len(shapes[0]) > 2 or len(shapes[1]) > 1:
            got = f"shapes {shapes[0]} and {shapes[1]}"
            raise checks.wrong("x and y", "be one sample", got, "Use run for a series.")
        if len(shapes[0]) < 2 and shapes[1]:
            _refuse_partial_rows(sample, None)
        check_names(labels_of(self), labels := of_rows(X=x, y=y))
        return sample, labels

    def _arrange(self, data: Samples, length: Any) -> tuple[Samples, checks.Flag]:
        samples, valid = arrange(as_read(self._basis), data, length)
        return samples, valid & _check_whole_rows(samples.y)

    @partial_method
    def _names(self, labels: Labels) -> tuple[str, ...]:
        return labels.of("X") if self._basis is None else ()

    def _residual(self, X: Any, y: Any, **options: Any) -> Array:
        call, _ = self._admit(X, y, **options)
        return failure.heard(at_any_length(_residual, self, *call), self, *call).value


@precise
def _residual(model: Recursive, state: Any, data: Samples, length: Any) -> Loss:
    with driver.prepared(model, state, data, length) as job:
        (y, X, weights, *_), swept = job.samples, driver.staged_sweep(job, lambda _: None)
    present = jnp.isfinite(X).all(axis=2, keepdims=True) & jnp.isfinite(y)
    residuals = y - jnp.where(jnp.isfinite(X), X, 0) @ swept.carry.belief.mean
    weights = 1.0 if weights is None else weights[..., None]
    return Loss(mean_square(residuals, present, weights, swept.ok), swept.ok)


def _refuse_partial_rows(data: Samples, length: Any) -> None:
    y, weights = data.y, data.weights
    if all(map(is_concrete, (y, weights, length))):
        y = y if weights is None else blanked(np, np.asarray(y), np.asarray(weights) == 0)
        _check_whole_rows(np.atleast_2d(y)[: None if length is None else int(length)])


def _check_whole_rows(y: Any) -> checks.Flag:
    def whole(xp: Any, y: Any) -> Any:
        return xp.isnan(y).all(axis=-1) == xp.isnan(y).any(axis=-1)

    fix = "Its outputs share one covariance; use jax.vmap over the outputs instead."
    return checks.require("y", y, whole, "wholly present or wholly missing in each row", fix)
