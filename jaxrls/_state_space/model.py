"""The public calls that all state-space models share."""

from collections.abc import Iterable, Mapping
from typing import Any, TypedDict, Unpack

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from .. import losses
from .._base import ArrayLike, checks, owned, partial_method
from .._base.labels import Labels, labelled, labels_of, of_rows
from .._base.samples import Layout, Length, Samples, admit_length, series, until
from .._filtering import driver, failure
from .._filtering.loops import Job, Loop, through_time
from .._filtering.padding import at_any_length
from .._filtering.state import check_state
from .._tables.dates import ahead_of
from . import parallel as in_parallel
from . import simulation, smoother, steady_chunks
from .results import KalmanResult, KalmanState, Sample, SmoothResult


class RunOptions(TypedDict, total=False):
    """The keyword arguments of `run` that a loss takes."""

    state: KalmanState | None
    length: Length | None
    parallel: bool


class StateSpace(driver.Estimator):
    """A model with the methods of a Kalman filter. A subclass supplies `_stages`."""

    _state_type = KalmanState
    _result_type = KalmanResult
    _data = ("y", "inputs")
    _cost_exponent = 3
    _keepable = ("predicted_mean", "predicted_cov", "gain")

    def init(self, *, dtype: DTypeLike | None = None) -> KalmanState:
        """The state before any sample.

        Args:
            dtype: The type of the data to come. By default, that of the model.

        Returns:
            The prior, as a state for `step`, `run` or `forecast`.
        """
        return driver.init(self, None, (), (), dtype)

    def step(
        self,
        state: KalmanState,
        y: ArrayLike,
        inputs: ArrayLike | None = None,
        *,
        keep: Iterable[str] = (),
    ) -> tuple[KalmanState, KalmanResult]:
        """Take in one sample.

        Args:
            state: From `init`, an earlier `step`, or a result's `state`.
            y: A scalar or `(m,)`. NaN marks a missing component.
            inputs: u, a scalar or `(p,)`.
            keep: As for `run`.

        Returns:
            The new state.
            That sample's row of a result. It has no time axis, and its `state` is `None`.

        Raises:
            ValueError: If `y` is not one sample, and as for `run`. Pick the step of a `PerStep`
                first, with `at`.
            TypeError: If `state` is not a `KalmanState`.
        """
        return failure.checked_step(self, state, *self._admit_sample(y, inputs), keep)

    def run(
        self,
        y: ArrayLike,
        inputs: ArrayLike | None = None,
        *,
        state: KalmanState | None = None,
        keep: Iterable[str] = (),
        length: Length | None = None,
        parallel: bool = False,
    ) -> KalmanResult:
        """Filter a series.

        Args:
            y: `(T,)` or `(T, m)`. NaN marks a missing component.
            inputs: u, `(T,)` or `(T, p)`.
            state: Where to continue from. By default, the prior.
            keep: Further fields to fill: `"predicted_mean"`, `"predicted_cov"`, `"gain"`.
            length: Stop after this many rows, for padded series under `vmap`.
            parallel: Work in logarithmic depth, for a long series on an accelerator.

        Returns:
            A row for each sample, with `mean` `(T, n)` and `cov` `(T, n, n)`, and the end `state`.

        Raises:
            ValueError: If the shapes of `y`, `inputs`, `state` and the model disagree, `y` holds
                `inf`, `inputs` are not finite, or a linear model lacks the `inputs` that it needs
                or has no use for those given.
            ValueError: If a `PerStep` does not have T entries, `length` is not from 0 to T,
                `keep` names another field, or `state` has seen the same columns in another order.
            ValueError: With `parallel`, if the filter is nonlinear or steady-state, has a robust
                rule or angles, or H Q Hᵀ + R is singular.
            TypeError: If `state` is not a `KalmanState`, `length` is not one integer, or a
                filter that is nonlinear, or has angles, gets complex data.

        Warns:
            UserWarning: If the result is not `ok`, or the data's dates run backwards, repeat, or
                have a hole that would shift a season.
        """
        if state is not None:
            check_state(state, KalmanState)
        length, keep = admit_length(length, y), checks.kept(keep, self._keepable)
        (data, labels), state = _admit(self, y, inputs, state, length), owned(state)
        if parallel:
            out = in_parallel.unless_singular(*in_parallel.run(self, state, data, length, keep))
        else:
            out = at_any_length(driver.run, self, state, data, length, keep)
        return failure.heard(
            driver.with_labels(out, labels, state, length), self, state, data, length
        )

    def loss(
        self, y: ArrayLike, inputs: ArrayLike | None = None, **options: Unpack[RunOptions]
    ) -> Float[Array, ""]:
        """The default loss, `losses.nll`. It takes the arguments of `run`.

        Returns:
            The negative log-likelihood, a scalar.

        Raises:
            ValueError: As for `run`.
            TypeError: As for `run`.
        """
        return losses.nll(self, y, inputs, **options)

    def smooth(
        self,
        y: ArrayLike,
        inputs: ArrayLike | None = None,
        *,
        lag: int | None = None,
        parallel: bool = False,
    ) -> SmoothResult:
        """The state at each sample, given all the samples.

        Args:
            y: As for `run`.
            inputs: As for `run`.
            lag: Give row t only the samples up to t + `lag`. The cost grows as T · `lag`.
            parallel: As for `run`.

        Returns:
            The smoothed `mean`, `(T, n)`, and `cov`, `(T, n, n)`, with the series' `loglik`.

        Raises:
            ValueError: As for `run`, and if `lag` is negative, or is given with `parallel`.
            TypeError: As for `run`, and if `lag` is not a plain integer.

        Examples:
            >>> from jaxrls import Kalman
            >>> model = Kalman(1.0, 1.0, process_cov=1.0, observation_cov=1.0)
            >>> print(model.smooth([1.0, float("nan"), 5.0]).mean[:, 0].round(2))
            [2. 3. 4.]
        """
        data, labels = _admit(self, y, inputs)
        if lag is not None and parallel:
            raise ValueError("parallel=True smooths the whole series. Leave it out, or lag.")
        if lag is not None:
            lag = checks.count("lag", lag, 0)
            lag = lag if lag + 1 < max(np.shape(data.y)[:1], default=0) else None
        if parallel:
            out = in_parallel.unless_singular(*in_parallel.smooth(self, data))
        else:
            out = at_any_length(smoother.smooth, self, None, data, None, lag)
        return failure.heard(labelled(out, labels), self, None, data)

    def forecast(
        self,
        state: KalmanState,
        steps: int,
        inputs: ArrayLike | None = None,
        *,
        regressors: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> KalmanResult:
        """Look ahead from `state`: a run on `steps` missing samples.

        Other `PerStep` values than the `regressors` must be those of the steps ahead.

        Args:
            state: Where to start, such as a result's `state`.
            steps: How many steps ahead.
            inputs: u for those steps, `(steps,)` or `(steps, p)`.
            regressors: The rows of a `regression` part for those steps. For several parts, a dict
                of them by the parts' names.

        Returns:
            A result of `steps` rows. Its `mean` and `cov` are those of the state, and its
                `prediction` and `variance` those of the measurements.

        Raises:
            ValueError: If `steps` is negative, or `state`, `inputs` or a `PerStep` does not suit a
                `run` of that length.
            ValueError: If `regressors` do not match the model's: in their parts, their number of
                rows or columns, or their columns' names.
            TypeError: If `state` is not a `KalmanState`, or `steps` is not a plain integer.

        Warns:
            UserWarning: If the rows ahead have other dates than the steps, or `regressors` a NaN.

        Examples:
            >>> from jaxrls import Kalman
            >>> model = Kalman(0.5, 1.0, process_cov=1.0, observation_cov=1.0)
            >>> ahead = model.forecast(model.run([8.0]).state, 3)
            >>> print(ahead.prediction.round(2), ahead.variance[0].round(2))
            [4. 2. 1.] 2.25
        """
        check_state(state, KalmanState)
        steps = checks.count("steps", steps, 0)
        model = self if regressors is None else self._ahead(regressors, steps)
        labels = driver.check_labels(model, state, inputs=inputs)
        index = ahead_of(labels_of(state).index, labels.index, steps)
        labels = labels._replace(index=index, library=labels.library if index is None else None)
        ahead = model, owned(state), steps, _admit_inputs(inputs)
        out = driver.with_labels(simulation.forecast(*ahead), labels, state)
        return checks.heard(out, lambda: failure.cause(model, state, simulation.missing(*ahead)))

    def sample(
        self,
        key: PRNGKeyArray,
        steps: int,
        inputs: ArrayLike | None = None,
        *,
        state: KalmanState | None = None,
    ) -> Sample:
        """Simulate `steps` states and observations, from the prior or from `state`.

        Args:
            key: A JAX random key.
            steps: How many samples.
            inputs: u, `(steps,)` or `(steps, p)`.
            state: What to draw the start from. By default, the prior.

        Returns:
            The `states`, `(steps, n)`, and the `observations`, `(steps,)` or `(steps, m)`, as a
                pair that also has `ok`.

        Raises:
            ValueError: If the start has an infinite variance, as it has with no prior, and as for
                `forecast`.
            TypeError: As for `forecast`.
        """
        if state is not None:
            check_state(state, KalmanState)
        driver.check_labels(self, state, inputs=inputs)
        steps, inputs = checks.count("steps", steps, 0), _admit_inputs(inputs)
        out, proper, valid = simulation.sample(self, *owned((state, key)), steps, inputs)
        checks.refuse_unless(
            proper,
            "sample needs a finite covariance to start from, but some states are unknown."
            " Give the model a prior, or pass the state of a run as state=.",
        )

        def cause() -> str:
            if not valid:
                return failure.cause(self, state, simulation.missing(self, state, steps, inputs))
            first = np.argmin(np.isfinite(out.states).all(axis=1))
            return f"at sample {first}, the simulation overflowed or became NaN"

        return checks.heard(out, cause)

    def sample_posterior(
        self, key: PRNGKeyArray, y: ArrayLike, inputs: ArrayLike | None = None
    ) -> Inexact[Array, "T n"]:
        """Draw one path of the state, given `y`.

        Args:
            key: A JAX random key.
            y: As for `run`.
            inputs: As for `run`.

        Returns:
            The path, `(T, n)`. States that stay unknown are NaN.

        Raises:
            ValueError: As for `run`.
        """
        data, _ = _admit(self, y, inputs)
        return failure.heard(
            smoother.sample_posterior(self, owned(key), data), self, None, data
        ).mean

    @partial_method
    def _admit_sample(self, y: Any, inputs: Any = None) -> tuple[Samples, Labels]:
        sample = Samples(series("y", y, checks.not_infinite), _admit_inputs(inputs))
        if len(shape := np.shape(sample.y)) > 1:
            raise checks.wrong_shape("y", "be one sample", shape, "Use run for a series.")
        return sample, of_rows(y=y, inputs=inputs)

    def _arrange(self, data: Samples, length: Any) -> tuple[Samples, checks.Flag]:
        y, u = data.y, data.inputs
        if y.ndim not in (1, 2):
            must = "have shape (T,) or (T, m)"
            raise checks.wrong_shape("y", must, y.shape, "Use jax.vmap for a batch of series.")
        if u is not None and (u.ndim not in (1, 2) or len(u) != len(y)):
            must = f"have a row for each of the {len(y)} samples"
            raise checks.wrong_shape("inputs", must, u.shape)
        layout = Layout(y.shape[1:], vector=y.ndim == 2)
        y = until(length, y if layout.vector else y[:, None], jnp.nan)
        u = None if u is None else until(length, u, 0)
        return Samples(y, u, None, layout), u is None or _check_inputs("inputs", u)

    def _ahead(self, regressors: Any, steps: int) -> "StateSpace":
        """The model with these rows in its regression parts."""
        fix = "They are for models.regression. Pass what drives a control or feedthrough as inputs."
        raise ValueError(f"regressors were given, but the model has no regression part. {fix}")

    def _loop(self, job: Job) -> Loop:
        return steady_chunks.in_steady_chunks if steady_chunks.pay_for(job) else through_time

    def _nll(self, *data: Any, **options: Any) -> Array:
        return -self.run(*data, **options).loglik


def _admit(
    model: StateSpace, y: ArrayLike, inputs: ArrayLike | None, state: Any = None, length: Any = None
) -> tuple[Samples, Labels]:
    data = Samples(series("y", y, checks.not_infinite, length), _admit_inputs(inputs, length))
    return data, driver.check_labels(model, state, y, inputs)


def _admit_inputs(inputs: ArrayLike | None, length: Any = None) -> Array | None:
    return None if inputs is None else series("inputs", inputs, _check_inputs, length)


def _check_inputs(name: str, inputs: Array) -> checks.Flag:
    return checks.finite(name, inputs, "Inputs cannot be missing: fill them in.")
