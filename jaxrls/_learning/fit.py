"""Learn a model's wrapped values by gradient."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .. import losses
from .._base import as_array, as_numbers, checks, is_concrete, owned, per_step, precise, replace
from .._base.held import hold, read, release
from .._base.labels import of_tables
from .._base.parameters import partition, unwrap
from .._execution import (
    current_precision,
    is_eager,
    on_host_if_small,
    using_precision,
    vary_together,
)
from .._filtering.driver import Estimator, check_labels
from .._filtering.driver import named_data as by_name
from .._filtering.rule import Rule, poor_likelihood
from .._math.solve import implicit
from . import progress as bars
from .failure import hindrance, refuse_start, warn_of_idle_values
from .lengths import fit_any_length
from .objective import Objective
from .optimizers import check_optimizer, on_all_data, on_minibatches
from .problem import Problem, Progress
from .restarts import best_search
from .result import FitResult, scored_by, take_labels


@on_host_if_small
def fit(
    model: PyTree,
    *data: PyTree,
    loss: Callable[..., Float[Array, ""]] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 500,
    tol: float | None = None,
    pooled: bool = False,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    stderr: bool = False,
    progress: bool | None = None,
    **named_data: PyTree,
) -> FitResult:
    """Learn the wrapped values of `model`, and leave the rest exactly as it is.

    It is one compiled loop, and `jax.vmap` of it fits each series on its own. A model with both
    `Stationary` and `Invertible` values may have several minima, so it is searched from 5 to 17
    starts, of which its own is the first.

    Args:
        model: An estimator, or any pytree, that holds `Positive`, `UnitInterval`,
            `Covariance`, `Stationary`, `Invertible`, `Free` or other paramax wrappers.
        *data: The loss's arguments.
        loss: `loss(model, *data, **named_data)`, which gets the model unwrapped. By default,
            `model.loss`. See `jaxrls.losses`.
        optimizer: An optax optimiser, but not `lookahead`. By default L-BFGS, or Adam with
            `batch_size`.
        max_steps: The most steps to take.
        tol: Stop when the gradient is this small, relative to the loss. It does not depend
            on units or length. By default 1e-8, or 3e-6 if the loss is worked out in float32.
        pooled: Learn one model from a leading axis of series, by the sum of their losses.
        batch_size: Take each step on this many random series if `pooled`, and else on a
            random stretch of this many samples, each of which starts from the prior.
        key: The random key for those choices.
        stderr: Also work out standard errors from the Hessian. A loss of your own is taken
            to be a negative log-likelihood.
        progress: Show a bar. By default, only on a long fit at a terminal or in a notebook.
        **named_data: The loss's keyword arguments, such as `inputs` and `weights`.

    Returns:
        The learned `model`, with its `loss` and whether the search `converged`.

    Raises:
        ValueError: If `model` has nothing to learn, the loss is not one real number, or it or its
            gradient is not finite at the starting values. The loss's own errors pass through.
        ValueError: If `max_steps` is below 1 or `tol` is negative; if `batch_size` has no `key`, is
            larger than the data, or comes with `length` but not `pooled`; or if `pooled` data
            differ in their first axis.
        TypeError: If there is no loss, `optimizer` is not an optax optimiser, a value to learn is
            complex, or `max_steps` or `batch_size` is not a plain integer.

    Warns:
        UserWarning: If the search has not converged, or the loss does not depend on a wrapped
            value. Also of the data's dates, as `run` does, and of learning by the likelihood of a
            `Gate` or `Huber`.

    Examples:
        >>> from jaxrls import Kalman, Positive, datasets, fit
        >>> model = Kalman(1.0, 1.0, process_cov=Positive(1.0), observation_cov=Positive(1.0))
        >>> fitted = fit(model, datasets.nile().values / 100).model
        >>> print(f"{fitted.process_cov:.2f} {fitted.observation_cov:.2f}")
        0.15 1.51
    """
    max_steps = checks.count("max_steps", max_steps)
    _check_model(model, loss)
    _warn_of_rule(unwrap(model), loss)
    check_optimizer(optimizer)
    if tol is not None:
        checks.not_negative("tol", tol)
    if batch_size is not None:
        batch_size = checks.count("batch_size", batch_size)
        if key is None:
            need, fix = "needs a key to draw minibatches with", "Pass key=jax.random.key(0)."
            raise ValueError(f"batch_size {need}, but got None. {fix}")
        if not pooled and "length" in named_data:
            fix = "Cut the series short."
            raise ValueError(f"length has no meaning in a random stretch of one series. {fix}")
    if isinstance(plain := unwrap(model), Estimator) and not pooled:
        check_labels(plain, named_data.get("state"), *data, **{**named_data, "state": None})
    else:
        tables = {f"data[{i}]": x for i, x in enumerate(data)} | named_data | {"state": None}
        of_tables(**tables, **({} if pooled else per_step.by_path(plain)))
    names = list(by_name(plain, *data)) if isinstance(plain, Estimator) else []
    data = tuple(
        _admit(names[i] if i < len(names) else f"data[{i}]", x) for i, x in enumerate(data)
    )
    named_data = {name: _admit(name, x) for name, x in named_data.items()}

    arguments = eqx.combine(*partition(model)), loss, data, named_data
    options = owned(tol), owned(key), read(optimizer), max_steps, bool(pooled), batch_size

    def run(bar: Any) -> tuple[FitResult, Progress]:
        def call(*arguments: Any) -> tuple[FitResult, Progress]:
            return _fit(read(arguments), *options, bool(stderr), bar)

        # The search marks what it has yet to find with NaN, and tries points that may have no loss.
        with jax.debug_nans(False), jax.debug_infs(False):
            whole = not pooled and batch_size is None and is_eager((arguments, options))
            return fit_any_length(call, *arguments) if whole else call(*arguments)

    visible = all(map(is_concrete, jax.tree.leaves((arguments, key))))
    if visible and (bars.someone_is_watching() if progress is None else progress):
        with bars.bar(max_steps, bool(progress)) as bar:
            result, found = jax.block_until_ready(run(bar))
            jax.effects_barrier()
    else:
        result, found = run(None)
    take_labels(result, model)
    if not is_concrete(result.loss):
        return result
    if not result.ok:
        refuse_start(model, loss, data, named_data, pooled)
    warn_of_idle_values(model, found.active)
    if not result.converged:
        why = " Each sample is missing, or is used up in finding the first state."
        why *= scored_by(result) is not None and not np.asarray(scored_by(result))
        checks.warn(f"fit has not converged: {hindrance(model, found, max_steps)}{why}")
    return replace(result, history=jax.device_put(np.asarray(result.history)[: int(result.steps)]))


@functools.partial(
    precise,
    static=["max_steps", "pooled", "batch_size", "stderr"],
    typed_by=lambda arguments, *_: arguments,
    precision=lambda *_: None,
)
def _fit(
    arguments: Any,
    tol: Any,
    key: Any,
    optimizer: Any,
    max_steps: int,
    pooled: bool,
    batch_size: int | None,
    stderr: bool,
    bar: Any,
) -> tuple[FitResult, Progress]:
    bars.say_compiling()
    arguments, optimizer = vary_together(arguments), release(optimizer)
    objective = Objective(*release(arguments), pooled=pooled)
    # The search is not differentiated. Its result is, through the vanishing gradient.
    frozen = Objective(*release(jax.lax.stop_gradient(arguments)), pooled=pooled)
    chart, raw = frozen.chart, frozen.start
    tol = (1e-8 if frozen.eps < 1e-10 else 3e-6) if tol is None else tol

    def report(steps: Array, value: Array) -> None:
        if bar is not None:
            jax.debug.callback(bars.advance, bar, steps, value)

    def loss(x: Array) -> Array:
        return frozen(chart.to_raw(x))

    default, may_vanish = batch_size is None and optimizer is None, frozen.kind is not losses.nll
    problem = Problem(
        loss,
        functools.partial(frozen.differentiate, counting=default),
        chart,
        chart.unit,
        frozen.size,
        tol,
        may_vanish,
        frozen.robust,
        max_steps,
        report,
        frozen.floor,
        default and frozen.counts,
        frozen.eps,
    )
    if batch_size is not None:
        on_batch = functools.partial(frozen.on_batch, batch_size)
        found = on_minibatches(problem, on_batch, raw, optimizer, key)
    elif optimizer is not None:
        found = on_all_data(problem, frozen, raw, optimizer)
    else:
        found = best_search(problem, chart.from_raw(raw), frozen.learned)
        found = found._replace(best=found.best._replace(x=chart.to_raw(found.best.x)))

    x, value = _at_minimum(pooled, current_precision(), arguments, found.best.x, found.best.value)
    params = objective.params(x)
    errors = hold(objective.stderr(x, value, found.unit)) if stderr else None
    scored, regression = objective.findings(x, found.best.scored)
    result = FitResult(
        loss=value,
        converged=found.converged & found.active.any(),
        steps=found.steps,
        history=found.history,
        ok=jnp.isfinite(value),
        _params=hold(params),
        _model=hold(unwrap(params)),
        _stderr=errors,
        _scored=scored,
        _regression=regression,
    )
    return result, found


@functools.partial(jax.custom_jvp, nondiff_argnums=[0, 1])
def _at_minimum(
    pooled: bool, precision: Any, arguments: Any, x: Array, value: Array
) -> tuple[Array, Array]:
    """The minimiser and the minimum. Nothing more is traced unless they are differentiated."""
    return x, value


@_at_minimum.defjvp
def _at_minimum_jvp(pooled: bool, precision: Any, primals: tuple, tangents: tuple) -> Any:
    def minimum(arguments: Any) -> tuple[Array, Array]:
        objective = Objective(*release(arguments), pooled=pooled)
        x = implicit(jax.grad(objective), primals[1])
        return x, objective(x)

    with using_precision(precision):
        return jax.jvp(minimum, primals[:1], tangents[:1])


def _check_model(model: PyTree, loss: Callable | None) -> None:
    learned = jax.tree.leaves(partition(model)[0])
    if not sum(x.size for x in learned):
        raise ValueError(
            "model has nothing to learn. Wrap the values to learn in Positive, UnitInterval,"
            " Covariance or Free. To go on from an earlier fit, pass its params."
        )
    for x in learned:
        checks.real("A value to learn", x)
    if not callable(loss if loss is not None else getattr(unwrap(model), "loss", None)):
        must = "a function of (model, *data), since model has none"
        raise TypeError(f"loss must be {must}, but got {loss!r:.60}.")


def _warn_of_rule(model: PyTree, loss: Callable | None) -> None:
    rule = getattr(model, "robust", None) if loss in (None, losses.nll) else None
    if isinstance(rule, Rule) and (fault := poor_likelihood(rule)):
        fix = "Fit with robust=StudentT(), and then filter with any rule."
        checks.warn(f"This likelihood is a poor one to learn by. {fault}. {fix}")


def _admit(name: str, tree: PyTree) -> PyTree:
    """Data with its tables and lists of numbers as arrays. Integers may be labels, and stay so."""

    def is_leaf(x: Any) -> bool:
        if not isinstance(x, list) or not x:
            return False
        return all(isinstance(v, numbers.Number | np.generic | None) or is_leaf(v) for v in x)

    def convert(x: Any) -> Any:
        if isinstance(x, jax.Array | bool | str) or callable(x):
            return x
        plain = isinstance(x, int | np.integer) or type(x) is np.ndarray
        whole = plain and np.asarray(x).dtype.kind in "biu"
        if whole and np.all(np.abs(np.asarray(x, float)) <= 2**24):
            return np.asarray(x) if name == "length" or not isinstance(x, int) else x
        return x if eqx.is_array(x := as_numbers(name, x)) else as_array(name, x)

    return jax.tree.map(convert, tree, is_leaf=is_leaf)
