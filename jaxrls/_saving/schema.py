"""What a file says of each class: named entries, which outlast any change of its layout.

A model's entries are its constructor's arguments, and a result's are its attributes. So a new
argument or attribute needs nothing here if it has a default, which older files then take.
`docs/saving.md` lists the entries. Their names and meanings never change without a new
`archive.VERSION` and a migration.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import basis, forgetting, robust
from .._base import PerStep, as_array, eps_of, parameters, replace
from .._base.digits import KeepsDigits
from .._base.polynomials import Invertible, Stationary
from .._batch import curve, regression
from .._batch.results import LinearResult
from .._diagnostics import Diagnostics, Verdict
from .._filtering.gaussian import Gaussian, may_be_diffuse
from .._filtering.rule import Streaks
from .._filtering.state import Carry, carry_of
from .._learning.result import FitResult
from .._math import forms
from .._math.constrained import Constrained, Surface
from .._math.qr import QR, nothing_lost
from .._math.start import Start
from .._math.statistics import Statistic, SumOfSquares, Variation
from .._math.stuck import Excitation
from .._math.triangle import Triangle
from .._panel.fits import PanelFit
from .._recursive import lms, noise, rls, window
from .._recursive.results import ESTIMATED, LMSState, RecursiveResult, RLSState, has_outputs
from .._state_space import (
    arima,
    beliefs,
    continuous,
    extended,
    kalman,
    parts,
    results,
    steady,
    structural,
    unscented,
)

REQUIRED = inspect.Parameter.empty


class Kind(NamedTuple):
    """How a class is taken apart into entries, and made again.

    Attributes:
        cls: The class.
        defaults: For each entry: `REQUIRED`, a value, or a function of the entries before it.
        values: Gives an instance's entries, in that order.
        build: Gives an instance, from entries by keyword. It checks no value, since batches of
            models, gradients and standard errors are saved too.
    """

    cls: type
    defaults: dict[str, Any]
    values: Callable[[Any], Any]
    build: Callable[..., Any]

    def entries(self, instance: Any) -> dict[str, Any]:
        return dict(zip(self.defaults, self.values(instance), strict=True))

    def complete(self, found: dict[str, Any]) -> Any:
        """The instance with the entries `found`, and defaults for the others."""
        entries: dict[str, Any] = {}
        for name, default in self.defaults.items():
            default = default(entries) if callable(default) and name not in found else default
            entries[name] = found.get(name, default)
        return self.build(**entries)


def _flat(cls: Any, renamed: dict[str, str] | None = None, **defaults: Any) -> Kind:
    """An entry for each field, by its public name unless it is `renamed`."""
    is_tuple = issubclass(cls, tuple)
    names = cls._fields if is_tuple else [field.name for field in dataclasses.fields(cls)]
    names = [name for name in names if name != "_digits"]
    fields = {(renamed or {}).get(name, name.lstrip("_")): name for name in names}
    for name, argument in inspect.signature(cls.__init__).parameters.items():
        value = argument.default
        is_array = isinstance(value, float | tuple) and value != ()
        defaults.setdefault(name, (lambda _, x=value: as_array("", x)) if is_array else value)

    def build(**entries: Any) -> Any:
        if is_tuple:
            return cls(*entries.values())
        instance = object.__new__(cls)
        vars(instance).update(zip(names, entries.values(), strict=True))
        return replace(instance, _digits=None) if issubclass(cls, KeepsDigits) else instance

    defaults = {entry: defaults.get(entry, REQUIRED) for entry in fields}
    return Kind(cls, defaults, lambda x: [getattr(x, name) for name in names], build)


def _nested(cls: type, values: Callable[[Any], Any], build: Callable[..., Any]) -> Kind:
    """An entry for each argument of `build`."""
    arguments = inspect.signature(build).parameters
    return Kind(cls, {name: x.default for name, x in arguments.items()}, values, build)


def _rls_entries(state: RLSState) -> tuple:
    carry, rest = carry_of(state), (has_outputs(state), state.memory, state.ok)
    return carry.belief, *carry.residuals, carry.given_noise, *rest, carry.streaks, carry.variation


def _rls_state(
    belief: Any,
    squares: Any,
    count: Any,
    given_noise: Any,
    outputs: bool = False,
    memory: Any = None,
    ok: Any = None,
    streaks: Any = None,
    variation: Any = None,
) -> RLSState:
    residuals = SumOfSquares(squares, count)
    variation = variation or _no_variation(residuals, belief.mean)
    carry = Carry(belief, None, residuals, given_noise, None, streaks, variation)
    return RLSState(carry, memory, ok=_ok(ok, given_noise), _outputs=outputs)


def _kalman_entries(state: results.KalmanState) -> tuple:
    carry = carry_of(state)
    return carry.belief, carry.started, state.memory, state.ok, carry.streaks, carry.swallowed


def _kalman_state(
    belief: Any,
    started: Any,
    memory: Any = None,
    ok: Any = None,
    streaks: Any = None,
    swallowed: Any = None,
) -> results.KalmanState:
    if swallowed is None:
        swallowed = jax.tree.map(lambda x: jnp.zeros_like(x[..., 0].real), belief.mean)
    carry = Carry(belief, started, streaks=streaks, swallowed=swallowed)
    return results.KalmanState(carry, memory, ok=_ok(ok, started))


def _lms_state(coef: Any, watch: Any = None) -> LMSState:
    if getattr(coef, "dtype", None) not in (np.float64, np.complex128) or watch is None:
        return LMSState(coef, watch)
    return replace(LMSState(None), coef=coef, _watch=watch)  # type: ignore[arg-type]


def _qr(
    mean: Any,
    pivots: Any,
    factor: Any,
    floor: Any,
    age: Any,
    excitation: Any = None,
    lost: Any = None,
) -> QR:
    if excitation is None:
        zeros = jax.tree.map(jnp.zeros_like, pivots)
        excitation, lost = Excitation(zeros, zeros, mean), jax.tree.map(nothing_lost, factor)
    return QR(mean, Triangle(pivots, factor), floor, age, excitation, lost)


def _statistic(pivots: Any, factor: Any, squares: Any, count: Any, variation: Any = None) -> Any:
    residuals = SumOfSquares(squares, count)
    return Statistic(
        Triangle(pivots, factor), residuals, variation or _no_variation(residuals, factor)
    )


def _no_variation(residuals: SumOfSquares, like: Any) -> Variation:
    """A tree that was filtered has None in place of its arrays."""
    with jax.enable_x64(True):  # The file has float64 entries until its state is rounded.
        return Variation(*[None] * 4) if like is None else Variation.unknown(residuals, like.dtype)  # type: ignore


def _log_det(entries: dict[str, Any]) -> Any:
    """Zero, unless the noise may have been correlated, when the rows solved are not the data's."""
    noise, y, samples = (entries[name] for name in ("given_noise", "y", "samples"))
    if noise is None:
        return None
    y = jnp.reshape(y, (*y.shape[: noise.ndim + 1], -1))
    solved = samples[..., samples.shape[-2] - y.shape[-2] :, -y.shape[-1] :]
    plain = (noise == ESTIMATED) | (jnp.isnan(y) | (y == solved)).all(axis=(-2, -1))
    return jnp.where(plain, jnp.zeros_like(noise), jnp.nan)


def _ok(ok: Any, flags: Any) -> Any:
    """A state's `ok`. By default it is true, for each member of the batch that `flags` shows."""
    return jnp.ones(jnp.shape(flags), bool) if ok is None and flags is not None else ok


_PLAIN: list[list[type]] = [
    [basis.Concatenation, basis.Constant, basis.Fourier, basis.Linear, basis.RBF, basis.ReLU],
    [basis.Sigmoid, basis.Step, Gaussian, PerStep, Start, Verdict, beliefs.Innovation],
    [forgetting.Adaptive, forgetting.Directional, forgetting.Resetting, forgetting.Stabilized],
    [Excitation, forgetting.AdaptiveMemory, window.Window, Variation],
    [robust.Huber, robust.StudentT, Constrained, Surface, continuous.Discretized],
    [lms.LMS, noise.Readings, RecursiveResult, arima.Arima],
    [
        extended.ExtendedKalman,
        unscented.UnscentedKalman,
        steady.SteadyKalman,
        structural.Structural,
    ],
    [parts.Autoregression, parts.Level, parts.Motion, parts.Noise, parts.Regression, parts.Cycle],
    [results.KalmanResult, results.Sample, results.SmoothResult, PanelFit],
]
_WRAPPERS = parameters.Covariance, parameters.Free, parameters.Positive, parameters.UnitInterval
_EXTRAS = {"factor": REQUIRED, "information": REQUIRED}
_KINDS = [
    *(_flat(cls) for group in _PLAIN for cls in group),
    *(_flat(cls, {"_raw": "unconstrained"}) for cls in _WRAPPERS),
    *(_flat(cls, {"P": "cov"}, **_EXTRAS) for cls in forms.COVARIANCE_FORMS.values()),
    _flat(rls.RLS, diffuse=lambda entries: may_be_diffuse(entries["prior"]), independent=0),
    _flat(robust.Gate, patience=lambda _: robust.Gate().patience),
    _flat(window.WindowMemory, variations=lambda entries: entries["suffixes"].variation),
    _flat(parts.Trend, damping=None, stationary=False),
    *(_flat(cls, {"_raw": "unconstrained"}) for cls in (Invertible, Stationary)),
    _flat(curve.CurveResult, freedom=None),
    _flat(Streaks, readings=None),
    _flat(kalman.Kalman, diffuse=lambda entries: may_be_diffuse(entries["prior"])),
    _flat(LinearResult, basis=None),
    _flat(
        regression.LstsqResult,
        basis=None,
        surface=None,
        log_det=_log_det,
        cov_type=None,
        regressor_eps=lambda entries: eps_of(entries["samples"]),
        lags=None,
    ),
    _flat(basis.Polynomial, powers=lambda entries: tuple(range(entries["degree"] + 1))),
    _flat(parts.Seasonal, harmonics=None),
    _nested(LMSState, lambda x: (x.coef, vars(x)["_watch"]), _lms_state),
    _flat(FitResult, stderr=None, scored=None, regression=None),
    _flat(Diagnostics, calibration=None),
    _nested(QR, lambda qr: (qr.mean, *qr.triangle, qr.floor, qr.age, qr.excitation, qr.lost), _qr),
    _nested(
        Statistic,
        lambda statistic: (*statistic.triangle, *statistic.residuals, statistic.variation),
        _statistic,
    ),
    _nested(RLSState, _rls_entries, _rls_state),
    _nested(results.KalmanState, _kalman_entries, _kalman_state),
]
#: By the name in the file. A class that is renamed keeps its key.
KINDS: dict[str, Kind] = {kind.cls.__name__: kind for kind in _KINDS}
NAMES: dict[type, str] = {kind.cls: name for name, kind in KINDS.items()}
