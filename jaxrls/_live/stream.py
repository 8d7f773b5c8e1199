"""An estimator that keeps its own state."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from .._base import ArrayLike, as_numbers, checks, common_dtype, fault_of_basis
from .._base.boundary import precision_of, requested, with_types_of
from .._base.digits import rounded, unrounded
from .._base.labels import continued, labelled, labels_of
from .._base.rounding import check_measurements
from .._execution import REFUSED, current_precision, on_host_if_small, types_of, using_precision
from .._filtering import driver
from .._recursive.lms import LMS
from .._recursive.results import LMSState, RecursiveResult, RLSState
from .._recursive.rls import RLS
from .._state_space.model import StateSpace
from .._state_space.results import KalmanResult, KalmanState
from . import keywords, slots
from .row import RowLayout
from .step import Places, as_taken, settled, step_for, taking

#: Without 64-bit mode, so many measurements are looked at for what float32 results would lose.
FIRST = 32


class Port(NamedTuple):
    """The step for one way of calling it, and the memory that it works on.

    Attributes:
        call: Takes the step, and gives its status.
        state: The state, of NumPy arrays, which ports share while it keeps its shapes.
        given: The step's arguments, by name.
        row: Its result, as the `layout` has it.
        causes: What each status from 1 on means.
    """

    call: Callable[[], int]
    state: Any
    given: dict[str, np.ndarray]
    row: bytearray
    layout: RowLayout
    causes: list[str]


class Stream:
    """A model and its state, for a loop outside JAX. It is the library's one mutable object.

    The first step compiles, as does the first with other keywords or shapes. Streams of one kind
    and size share that code. A stream is for one thread at a time.

    Args:
        model: Any recursive estimator. Wrappers are taken off.
        state: Where to continue from. By default, the prior.

    Raises:
        ValueError: If the model cannot continue `state`.
        TypeError: If `model` is not a recursive estimator, `state` is from another kind, or either
            is being traced.

    Examples:
        >>> from jaxrls import Stream, models
        >>> stream = Stream(models.constant_velocity(1, 0.0) + models.noise(1.0))
        >>> for dt, position in [(1.0, 0.0), (0.5, 1.0), (2.0, 5.0)]:
        ...     row = stream.step(position, dt=dt)
        >>> print(row.mean.round(2), stream.state.mean.round(2))
        [5. 2.] [5. 2.]
    """

    @on_host_if_small
    def __init__(
        self, model: StateSpace | RLS | LMS, state: KalmanState | RLSState | LMSState | None = None
    ):
        self._given, self._model = model, unrounded(keywords.plain(model))
        if state is not None:
            keywords.refuse_traced("state", state)
            driver.admit_state(self._model, state)
        self._state, self._labels = unrounded(jax.tree.map(_copy, state)), labels_of(state)
        #: An array of the type that the results have had so far, which later ones keep.
        self._like = None if state is None else np.zeros((), common_dtype(state))
        self._signature = inspect.signature(type(model).step)
        self._ports: dict[tuple, Port] = {}
        #: For each count of arguments and their keywords: the last port, and what fills it.
        self._usual: dict[object, tuple[Port, slots.Put]] = {}
        self._first: list[np.ndarray] | None = None if jax.enable_x64.value else []

    @property
    def model(self) -> StateSpace | RLS | LMS:
        """The model, as it was given."""
        return self._given

    @property
    @on_host_if_small
    def state(self) -> KalmanState | RLSState | LMSState | None:
        """A copy of the state, to save, forecast from or hand to `run`.

        A regression that was given none has None until its first sample has shown its size.
        """
        if self._state is None:
            return self._model.init() if isinstance(self._model, StateSpace) else None
        state = rounded(jax.tree.map(_copy, self._state), np.finfo(self._like.dtype).dtype)  # type: ignore
        return labelled(jax.device_put(state), self._labels)

    def step(
        self, *data: ArrayLike | None, **named: ArrayLike | Iterable[str] | None
    ) -> KalmanResult | RecursiveResult:
        """Take in one sample.

        Args:
            *data: As for the model's `step`: `y` and any `inputs`, or for a regression `x` and `y`.
            **named: Its `weight` and `keep`, and values that replace the model's numeric arguments
                for this step, in the same shapes. An argument that is a `PerStep` needs one.

        Returns:
            The sample's row, of NumPy values that later steps leave alone.

        Raises:
            ValueError: If a shape is wrong or a value invalid. The state is then as it was.
            TypeError: If a keyword is unknown, or names several parts' arguments, or a value is not
                a number or is being traced.

        Warns:
            UserWarning: If the row is not `ok`, or with 64-bit mode off, if float32 results
                cannot hold the detail of the first 32 measurements.
        """
        try:
            # Most calls have no keywords, and the least work here is a tenth of a step.
            port, put = self._usual[(len(data), *named) if named else len(data)]
            fits = put(*data, *named.values()) if named else put(*data)
            status = port.call() if fits else REFUSED
        except (KeyError, ValueError, TypeError, OverflowError, RuntimeWarning):
            status = REFUSED
        if status == REFUSED:
            port, status = self._step_with_care(data, named)
        if status:
            checks.warn(f"The result is not ok: {port.causes[status - 1]}.")
        if self._first is not None:
            self._note(data, named)
        row = port.layout.row_type()
        row.memory, row.layout = port.row.copy(), port.layout
        return row

    def __repr__(self) -> str:
        return f"Stream({self.model!r})"

    def __reduce__(self) -> tuple:
        return Stream, (self.model, None if self._state is None else self.state)

    @on_host_if_small
    def _step_with_care(self, data: tuple, named: dict[str, Any]) -> tuple[Port, int]:
        """Convert and check as every call does. Nothing is changed unless the step is taken."""
        own = {name: x for name, x in named.items() if name in self._signature.parameters}
        self._signature.bind(None, None, *data, **own)
        values = self._by_name(data, named)
        keywords.refuse_traced("The sample", values)
        places = keywords.places_of(self._model, sorted(named.keys() - own))
        keywords.check_columns(self._model, places, values)
        sample = {name: x for name, x in values.items() if name not in (*places, "keep")}
        labels = continued(self._labels, driver.admit_sample(self._model, **sample)[1])
        keep = checks.kept(named.get("keep", ()), driver.keepable(self._model))
        absent = {"keep", *["inputs"] * (values.get("inputs") is None)}
        given = {name: as_numbers(name, x) for name, x in values.items() if name not in absent}

        typed = self._model, self._like, given
        precision = with_types_of(requested(precision_of(self._model)), (self._model, given), typed)
        with using_precision(precision):
            port = self._port(given, tuple(places.items()), keep)
            with np.errstate(over="ignore"):  # The infinity is refused.
                for name, x in given.items():
                    port.given[name][...] = x
            if (status := port.call()) == REFUSED:
                self._refuse(port.given, tuple(places.items()))
        if port.state is not self._state or self._like.dtype != precision.result:  # type: ignore
            self._state, self._like, self._usual = port.state, np.zeros((), precision.result), {}
        puts = [
            slots.into(port.given[name], precision) if name in port.given else slots.only(x)
            for name, x in values.items()
        ]
        self._usual[(len(data), *named) if named else len(data)] = port, slots.in_turn(puts)
        self._labels = labels
        return port, status

    def _by_name(self, data: tuple, named: dict[str, Any]) -> dict[str, Any]:
        return dict(zip([*self._signature.parameters][2:], data, strict=False)) | named

    def _note(self, data: tuple, named: dict[str, Any]) -> None:
        """One sample cannot show that float32 flattens a series, so the first few are kept."""
        first: Any = self._first
        first.append(np.array(self._by_name(data, named)["y"]))
        if len(first) == FIRST:
            self._first = None
            if rows := [x for x in first if x.dtype.kind in "fiu" and x.shape == first[0].shape]:
                try:
                    check_measurements("y", np.array(rows, float))
                except ValueError as error:  # The steps have been taken.
                    checks.warn(str(error))

    def _port(self, given: dict[str, Any], places: Places, keep: tuple[str, ...]) -> Port:
        key = (
            keep,
            current_precision(),
            *((name, jax.typeof(x)) for name, x in sorted(given.items())),
        )
        if (port := self._ports.get(key)) and port.state is self._state:
            return port
        model, state, settle = self._model, self._state, functools.partial(settled, places=places)
        wanted = None if state is None else types_of(jax.eval_shape(settle, model, state, given))
        if types_of(state) != wanted:
            state = jax.tree.map(_copy, settle(model, state, given))
        shapes = as_taken(given)
        recurrence, causes = step_for(model, state, shapes, places, keep)
        memory = {name: np.zeros(x.shape, x.dtype) for name, x in shapes.items()}
        row = bytearray((layout := RowLayout.of(recurrence.outputs)).size)
        call = recurrence.on(state, memory, model, layout.views(row))
        port = self._ports[key] = Port(call, state, memory, row, layout, causes)
        return port

    def _refuse(self, given: dict[str, np.ndarray], places: Places) -> NoReturn:
        """The checks raise their own errors, now that they can see the values."""
        model, sample = taking(self._model, given, places)
        data = driver.as_series(sample)
        with driver.prepared(model, self._state, data, None):
            fault = fault_of_basis(getattr(model, "basis", None), data).partition(", ")[2]
        raise ValueError(f"The sample is refused, since {fault or 'an argument is invalid'}.")


def _copy(x: Any) -> np.ndarray:
    return np.array(x, order="C")
