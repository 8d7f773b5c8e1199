"""What `fit` gives back, and its table."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base import Record, checks, hold, per_step, release, replace
from .._base.labels import Labels
from .._base.parameters import Covariance, partition
from .._filtering.driver import names_in
from .._math.student import reach
from .._state_space.parts import Part
from .._state_space.regressors import coefficients_in
from .._state_space.structural import Structural
from .._tables.columns import single
from .._tables.summary import Summary, bounds


class FitResult(Record):
    """What `fit` found.

    Attributes:
        loss: The loss there.
        converged: Whether it is at a minimum: the gradient has vanished, and no value gains
            anything further out along its natural scale. A minimum at a bound, such as a variance
            of zero, counts. With minibatches, whether the steps only wander about one place.
        steps: How many steps were taken.
        history: The loss after each step. Under a transformation it is padded with NaN to
            `max_steps`.
        ok: False if the loss was never finite.
    """

    _params: Any
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " steps"]
    ok: Bool[Array, ""]
    _model: Any
    _stderr: Any
    #: How many measurements the loss scores, if it is a likelihood.
    _scored: Any = None
    #: The last mean and variance of each coefficient of a model's regression parts.
    _regression: Any = None
    _shown = ("model", "stderr")

    @property
    def model(self) -> PyTree:
        """The model with plain learned values, in the shapes given."""
        return per_step.with_labels_of(self._model, release(self._model))

    @property
    def params(self) -> PyTree:
        """The same with its wrappers kept, to fit again."""
        return per_step.with_labels_of(self._params, release(self._params))

    @property
    def stderr(self) -> PyTree:
        """Standard errors in the shape of the model, if asked for. Fixed values have 0.

        A value that has ended at its bound has NaN.
        """
        return release(self._stderr)

    @property
    def loglik(self) -> Float[Array, ""]:
        """Minus the loss, if that is `losses.nll`. For any other it is NaN, as the next two are."""
        return jnp.full_like(self.loss, jnp.nan) if self._scored is None else -self.loss

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion, 2 k − 2 `loglik`, for k learned values.

        States are not counted, so it compares models that start with the same ones unknown.
        """
        return 2 * _count(self) - 2 * self.loglik

    @property
    def bic(self) -> Float[Array, ""]:
        """Schwarz's criterion, k log N − 2 `loglik`, for N scored measurements."""
        return _count(self) * jnp.log(1 if self._scored is None else self._scored) - 2 * self.loglik

    def summary(self, level: float = 0.95) -> Summary:
        """A table of each learned value by name, and of a regression part's last coefficients.

        Beside an ARIMA, the last level is listed too: with a variance of zero, it is the mean.
        Learned values have standard errors and intervals if the fit had `stderr=True`.

        Args:
            level: The probability of the intervals, by the normal distribution.

        Returns:
            The table, to print or to show in a notebook.

        Raises:
            ValueError: If the result is a batch, or `level` is not between 0 and 1.
            TypeError: If it is traced.
        """
        found, level = list(estimates_of(single(self))), checks.level(level)
        value, error = (np.array([getattr(x, key) for x in found]) for key in ("value", "stderr"))
        columns = {"estimate": value}
        if self._stderr is not None or self._regression is not None:
            half = reach(level) * error
            columns |= {"std err": error} | bounds(level, value - half, value + half)
        facts: dict[str, Any] = {"loss": self.loss}
        if self._scored is not None:
            facts = {"samples": int(self._scored), "log-likelihood": self.loglik}
            facts |= {"AIC": self.aic, "BIC": self.bic}
        model = self.model
        title = " + ".join(x.name for x in model.parts) if isinstance(model, Structural) else ""
        ending = f"{'converged' if self.converged else 'NOT converged'} after {self.steps} steps"
        note = "Fit with stderr=True for the other standard errors." * (self._stderr is None)
        note = note if "std err" in columns else note.replace("the other ", "")
        title = f"{title or type(model).__name__}: {ending}"
        return Summary(title, facts, [x.name for x in found], columns, note)


class Estimate(NamedTuple):
    """One number that a fit found, or a batch of them."""

    name: str
    value: np.ndarray
    stderr: np.ndarray


def estimates_of(fit: FitResult, regressors: tuple[str, ...] = ()) -> Iterator[Estimate]:
    """Each learned number, and each regression coefficient. The last may be of `regressors`."""
    model = fit.model
    trees = fit.params, model, model if fit.stderr is None else fit.stderr
    for name, wrapper, value, error in _wrapped("", *trees):
        value, error = np.asarray(value), np.asarray(error)
        error = np.full_like(error, np.nan) if fit.stderr is None else error
        for place in np.ndindex(value.shape[fit.ok.ndim :]):
            if not isinstance(wrapper, Covariance) or place[-2] >= place[-1]:
                label = (name.lstrip(".") or "value") + (str(list(place)) if place else "")
                yield Estimate(label, value[..., *place], error[..., *place])
    if fit._regression is not None:
        one = jax.tree.map(lambda x: x[(0,) * fit.ok.ndim], model) if fit.ok.ndim else model
        names = [x for where in coefficients_in(one.parts) for x in names_in(one, Labels())[where]]
        mean, variance = map(np.asarray, fit._regression)
        for i, name in enumerate([*names, *regressors]):
            known = np.where(np.isinf(variance[..., i]), np.nan, mean[..., i])
            yield Estimate(name, known, np.sqrt(variance[..., i]))


def take_labels(fit: FitResult, model: Any) -> None:
    """Give a new result's `PerStep`s the labels of the model's."""
    for tree in (fit._model, fit._params):
        per_step.with_labels_of(model, tree)


def scored_by(fit: FitResult) -> Any:
    return fit._scored


def with_models(fit: FitResult, change: Callable, of_stderr: Callable | None = None) -> FitResult:
    """The result with a `change` to each tree that has the structure of the model."""
    stderr = None if fit.stderr is None else (of_stderr or change)(fit.stderr)
    trees = {"_params": change(fit.params), "_model": change(fit.model), "_stderr": stderr}
    return replace(fit, **{k: per_step.with_labels_of(x, hold(x)) for k, x in trees.items()})


def _wrapped(name: str, *trees: Any) -> Iterator[tuple[str, Any, Any, Any]]:
    """Each array that is learned: its name, its wrapper, and its place in the other two trees."""
    wrapped, *plain = map(release, trees)
    if not jax.tree.leaves(partition(wrapped)[0]):
        return
    if isinstance(wrapped, paramax.AbstractUnwrappable):
        values, errors = (jax.tree.leaves_with_path(x) for x in plain)
        for (path, value), (_, error) in zip(values, errors, strict=True):
            if eqx.is_inexact_array(value):
                yield name + _spelled(path), wrapped, value, error
        return
    for children in zip(*map(_children, (wrapped, *plain)), strict=True):
        (path, child), rest = children[0], (x for _, x in children[1:])
        own = child.name if isinstance(child, Part) else name + _spelled(path)
        yield from _wrapped(name if isinstance(wrapped, per_step.PerStep) else own, child, *rest)


def _children(tree: Any) -> list:
    return jax.tree.leaves_with_path(tree, lambda x: x is not tree)


def _spelled(path: tuple) -> str:
    """The keys of a dict read as attributes do, and private fields as their public names."""
    keys = (f".{x.key}" if hasattr(x, "key") else str(x).replace("._", ".") for x in path)
    return "".join(keys)


def _count(fit: FitResult) -> int:
    """How many numbers are free to move in each fit."""
    count = 0
    for x in jax.tree.leaves(partition(fit.params)[0], lambda x: isinstance(x, Covariance)):
        for shape in map(np.shape, jax.tree.leaves(x)):
            size = int(np.prod(shape[fit.ok.ndim :]))
            if isinstance(x, Covariance):  # Only one triangle.
                size = size * (shape[-1] + 1) // (2 * shape[-1])
            count += size
    return count
