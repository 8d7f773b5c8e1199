"""What `RLS` and `LMS` give back: their states, and their result."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact

from .._base import (
    arrays_for,
    at_precision,
    by_row,
    checks,
    common_dtype,
    diagonal,
    is_concrete,
    owned,
    precise,
)
from .._base.digits import KeepsDigits, encoded, rounded
from .._execution import current_precision, over_batch
from .._filtering.result import Result
from .._filtering.state import Carry, State, carry_of
from .._math.belief import BeliefForm
from .._math.constrained import free_part, with_free_part
from .._math.forms import COVARIANCE_FORMS, CovarianceForm
from .._math.numerics import divide, root, scaled, times
from .._math.qr import QR
from .._tables.columns import Path, columns, deviations

FORMS: dict[str, type[BeliefForm]] = {"qr": QR, **COVARIANCE_FORMS}
#: `Carry.given_noise` when the noise level is not given.
ESTIMATED = -1.0
_COV, _IDENTIFIED = operator.attrgetter("belief.cov"), operator.attrgetter("belief.identified")


class LMSState(KeepsDigits):
    """Everything that `LMS` knows.

    Attributes:
        coef: The coefficients, `(n,)` or `(n, k)`. They are NaN once a call has not been `ok`.
    """

    coef: Inexact[Array, "n *k"]
    # A `Watch` on a last axis. It has the axes of `coef`, since only those tell of a batch.
    _watch: Float[Array, "n *k 3"]
    _unrounded = ("coef", "_watch")
    _is_carried = True

    def __init__(self, coef: Inexact[Array, "n *k"], watch: Float[Array, "..."] | None = None):
        self.coef = self._watch = owned(coef)
        self._digits = None
        if eqx.is_array(coef):
            watch = jnp.zeros((), jnp.result_type(coef.real)) if watch is None else watch
            self._watch = jnp.broadcast_to(watch, (*coef.shape, 3))
            if (
                current_precision() is None
                and jnp.finfo(jnp.result_type(self.coef, 1.0)).bits == 32
            ):
                self._digits = tuple(
                    map(self._encoded, rounded((self.coef, self._watch), "float32"))
                )

    def _encoded(self, field: Array) -> Array:
        return encoded(field, self.coef.ndim)


def watch_of(state: LMSState) -> Float[Array, " 3"]:
    return state._watch.reshape(-1, 3)[0]


class RLSState(State):
    """Everything that `RLS` knows after some samples.

    Attributes:
        memory: What the forgetting strategy carries. For the library's own it is private,
            apart from `Adaptive`'s `memory.factor`.
        ok: False once any call that led to it was not. No call that goes on from it is then.
    """

    _outputs: bool = eqx.field(static=True, kw_only=True)
    _shown = ("coef", "stderr", "noise_var")

    @property
    def coef(self) -> Inexact[Array, "n *k"]:
        """The coefficients, `(n,)`, or `(n, k)` for k outputs."""
        return per_output(self._carry.belief.mean, self._outputs)

    @property
    def cov(self) -> Inexact[Array, "n n"]:
        """Their covariance, in units of the noise variance unless `noise_cov` was given."""
        return _read(self, _COV)

    @property
    def stderr(self) -> Float[Array, "n *k"]:
        """Their standard errors, in the data's units."""
        return per_output(_read(self, stderr_of), self._outputs)

    @property
    def noise_var(self) -> Float[Array, "*k"]:
        """The noise variance of each output: estimated, with the same forgetting, or as given.

        It is `inf` until there is an error to estimate it from.
        """
        return per_output(_read(self, noise_var), self._outputs)

    @property
    def identified(self) -> Bool[Array, ""]:
        """Whether the data so far determine every coefficient."""
        return _read(self, _IDENTIFIED)


class RecursiveResult(Result):
    """The result of `RLS` or `LMS`: the fields of `Result`, and these.

    Attributes:
        coef: The coefficients after each sample, `(T, n)` or `(T, n, k)`.
        state: The end state, to continue from.
        cov: The coefficients' covariance after each sample, if kept.
        gain: What turned each error into the change of the coefficients, if kept.
        noise_var: The noise variance as it stood after each sample, if kept. Tables and
            plots then scale each row by what was known at the time, and else by `state`'s.
        stderr: The standard errors of `coef` as they stood after each sample, if kept.
        r2: The share of the variation of `y` about its mean that the fit then explained, if kept.
            For a factor, a `Window` or `Adaptive`, it is that of `lstsq` with the same weights.
            With another strategy or a robust rule, what `noise_var` sums is the unexplained part.
    """

    coef: Inexact[Array, "..."]
    state: RLSState | LMSState
    cov: Inexact[Array, "*T n n"] | None = None
    gain: Inexact[Array, "..."] | None = None
    noise_var: Float[Array, "*T"] | None = None
    weight: Float[Array, "*T"] | None = None
    stderr: Float[Array, "..."] | None = None
    r2: Float[Array, "*T"] | None = None
    _kind = "coef"

    def _path(self) -> Path:
        def by_output(x: Array) -> Any:
            x = arrays_for(x).asarray(x)
            return x if x.ndim == 3 else x[:, :, None]

        std = None if self.stderr is None else by_output(self.stderr)
        if std is None and self.cov is not None:
            std = times(deviations(self.cov)[:, :, None], columns(self._unit())[:, None])
        return Path(by_output(self.coef), std)

    def _prediction_std(self) -> np.ndarray | None:
        if not isinstance(self.state, RLSState):
            return None
        std: Any = super()._prediction_std()
        return times(std, by_row(self._unit(before=True), std))

    def _unit(self, before: bool = False) -> np.ndarray:
        """What turns standard deviations into the data's units, by row and output."""
        state: Any = self.state
        xp, time = arrays_for(*jax.tree.leaves(self)), self.ok.ndim
        if self.noise_var is None:
            unit = xp.expand_dims(state.noise_var, time)
        else:
            unit = xp.asarray(self.noise_var)
            first = by_row(np.arange(unit.shape[time]).reshape(*[1] * time, -1) == 0, unit)
            unit = xp.where(first, xp.inf, xp.roll(unit, 1, time)) if before else unit
        estimated = xp.asarray(carry_of(state).given_noise) == ESTIMATED
        return xp.sqrt(xp.where(by_row(estimated, unit), unit, 1))


def has_outputs(state: RLSState) -> bool:
    return state._outputs


def per_output(x: Array, outputs: bool) -> Array:
    """`x` without its last axis, unless the caller's `y` has one for its `outputs`."""
    return x if outputs else x[..., 0]


def noise_var(carry: Carry) -> Float[Array, " k"]:
    squares, count = carry.residuals
    estimate = jnp.where(count > 0, divide(squares, count), jnp.inf)
    return jnp.where(carry.given_noise == ESTIMATED, estimate, carry.given_noise)


def noise_unit(carry: Carry) -> Float[Array, " k"]:
    """What turns the recursion's variances into the data's units."""
    return jnp.where(carry.given_noise == ESTIMATED, noise_var(carry), 1)


def check_units(carry: Carry, known: bool) -> checks.Flag:
    """Refuse to pass between given and estimated noise, whose covariances differ in units."""
    parts = carry.given_noise, free_part(carry.belief).mean, carry.residuals.count
    noise, mean, count = map(np.asarray, parts) if all(map(is_concrete, parts)) else parts
    empty = (mean == 0).all(axis=(-1, -2)) & (count == 0)
    return checks.refuse_unless(
        ((noise != ESTIMATED) == known) | empty,
        f"state comes from a run {'without' if known else 'with'} noise_cov, so its covariance"
        " is in other units than this model's. Give noise_cov to both or to neither.",
    )


def in_form(carry: Carry, form: type, dtype: DTypeLike) -> Carry:
    """The same knowledge in another form and type."""
    carry = at_precision(carry, dtype)
    belief = free_part(carry.belief)
    if issubclass(form, CovarianceForm):
        belief = form.like(belief, dtype)
    elif isinstance(belief, QR):
        belief = belief.astype(dtype)
    else:
        raise ValueError(
            'state comes from a covariance form, which form="qr" cannot continue.'
            ' Continue it with the form that made it, or with form="joseph".'
        )
    variation = carry.variation._replace(mean=carry.variation.mean.astype(dtype))
    return carry._replace(belief=with_free_part(carry.belief, belief), variation=variation)


def stderr_of(carry: Carry) -> Float[Array, "n k"]:
    return scaled(root(diagonal(carry.belief.cov)), root(noise_unit(carry)))


@functools.partial(precise, static=["read"])
def _read(state: RLSState, read: Callable[[Carry], Array]) -> Array:
    carry = at_precision(carry_of(state), common_dtype())
    return over_batch(read, carry, carry.given_noise.ndim)
