"""A model, a loss and data, as a function of one vector of parameters."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from .. import losses
from .._base import Padding, at_precision, checks, common_dtype, diagonal, eps, per_step
from .._base.captures import Fingerprint
from .._base.held import with_own_constants
from .._base.parameters import partition, unwrap
from .._execution import forward_gradient, rounds_to_float32, staged
from .._math.numerics import divide, root
from .._recursive.lms import LMS
from .._recursive.model import Recursive
from .._state_space.model import StateSpace
from .._state_space.regressors import coefficients_in
from .._state_space.structural import Structural
from .batches import Batches, with_own_rows
from .chart import LOG, LOGIT, PLAIN, UNUSED, Chart
from .lengths import is_ours

#: The gradient by this many values costs no more forwards than backwards.
FEW = 8


class Objective:
    """It lives for one trace of `fit`. `loss` is None for the model's own."""

    def __init__(
        self, model: Any, loss: Callable | None, data: tuple, named: dict[str, Any], *, pooled: bool
    ):
        learned, self.fixed = partition(model)
        self.learned = at_precision(learned, common_dtype(model, data, named))
        self.start, self.unravel = ravel_pytree(self.learned)
        self.chart = Chart(self.learned)
        self.loss, self.data, self.pooled = loss, (data, named), pooled
        self.in_batches = bool(data) and isinstance(data[0], Batches)
        self.kind = loss
        if loss is None and isinstance(model, Recursive | StateSpace):
            self.kind = losses.prediction_error if isinstance(model, LMS) else losses.nll
        self.robust = self.kind is losses.nll and getattr(model, "robust", None) is not None
        survey: tuple = self._survey() if self.kind is losses.nll else (None, None)
        self.measurements, self._log_size = survey
        is_known = loss is not None or is_ours(model, "loss")
        self.is_likelihood = self.kind is losses.nll and is_known
        self.forwards = self._goes_forwards()
        #: A first fit is mostly compiling, so it counts as it goes, and needs no run of its own.
        self.counts = self.forwards and self.is_likelihood and isinstance(model, StateSpace)

    @functools.cached_property
    def eps(self) -> float:
        """The machine epsilon of the loss, which may work in float32 inside."""
        return eps(np.float32(0) if rounds_to_float32(self, self.start) else self.start)

    @property
    def floor(self) -> Any:
        """The loss if only the measurements' rounding were left."""
        if self.measurements is None:
            return -np.inf
        return self.measurements * jnp.minimum(self._log_size + np.log(16 * self.eps), 0)

    def __call__(self, x: Float[Array, " p"]) -> Float[Array, ""]:
        return self._total(unwrap(self.params(x)), self.data)

    def differentiate(self, function: Callable, counting: bool) -> Callable:
        """`jax.value_and_grad` of the loss in the chart's coordinates. It may be `counting` too."""

        def with_count(x: Array) -> tuple[Array, Array]:
            model = unwrap(self.params(self.chart.to_raw(x)))
            out = with_own_constants(model.run, *self.data[0], **self.data[1])
            return -out.loglik.astype(x.dtype), out.scored.sum(dtype=x.dtype)

        if not self.forwards:
            return jax.value_and_grad(function)
        return forward_gradient(with_count if counting and self.counts else function)

    def findings(self, x: Float[Array, " p"], scored: Any) -> tuple[Any, Any]:
        """The count of what a likelihood `scored`; and its regression's means and variances."""
        model = unwrap(self.params(x))
        alone = isinstance(model, Structural) and self.is_likelihood and not self.pooled
        if not (places := coefficients_in(model.parts) if alone else []):
            return self._scored(model) if self.is_likelihood and scored is None else scored, None
        out = with_own_constants(model.run, *self.data[0], **self.data[1])
        moments = out.state.mean, diagonal(out.state.cov)
        coefficients = tuple(jnp.concatenate([x[where] for where in places]) for x in moments)
        return out.scored.sum(dtype=x.dtype), coefficients

    def params(self, x: Float[Array, " p"]) -> Any:
        return eqx.combine(self.unravel(x), self.fixed)

    def on_batch(self, size: int, x: Float[Array, " p"], key: PRNGKeyArray) -> Float[Array, ""]:
        """The loss of `size` random series if pooled, and else of a stretch of `size` samples."""
        model, rows = unwrap(self.params(x)), self.rows()
        if size > rows:
            must = f"be at most {rows}, the length of the data's first axis"
            raise checks.wrong("batch_size", must, size)
        if self.pooled:
            index = jax.random.choice(key, rows, (size,), replace=False)
        else:
            index = jax.random.randint(key, (), 0, rows - size + 1) + jnp.arange(size)
            model = per_step.at(model, index)
        shared = self._is_shared
        picked = jax.tree.map(lambda v: v[index] if _has_rows(v) else v, self.data, is_leaf=shared)
        is_sum = self.pooled or self.kind is losses.nll
        return self._total(model, picked) * (rows / size if is_sum else 1)

    def rows(self) -> int:
        """The length of the data's first axis."""
        lengths = {len(x) for x in jax.tree.leaves(self.data, self._is_shared) if _has_rows(x)}
        if len(lengths) != 1:
            raise ValueError(
                "With pooled or batch_size, every array of the data needs the same first axis,"
                f" but got lengths {sorted(lengths)}. Broadcast what the series share."
            )
        return lengths.pop()

    @property
    def size(self) -> Callable[[Float[Array, ""]], Float[Array, ""]]:
        """What a change of the loss compares with, whatever the units and length of the data.

        Units shift a log-likelihood, so it is measured by its number of terms.
        """
        if self.kind is losses.nll:
            return jax.tree_util.Partial(lambda count, _: count, self.measurements)
        return jnp.abs

    def stderr(self, raw: Float[Array, " p"], value: Float[Array, ""], unit: Array) -> Any:
        """Standard errors of the natural values, from the Hessian. Fixed values have none.

        A value at its bound has NaN, since the loss is no parabola there, and is taken as fixed.
        """
        x, kinds, origin = self.chart.from_raw(raw), self.chart.kinds, jnp.zeros_like(raw)

        def params(u: Array) -> Any:
            return unwrap(self.params(self.chart.to_raw(x + unit * u)))

        def twice(u: Array) -> tuple[Array, Array]:
            return (jax.grad(lambda u: self._total(params(u), self.data))(u),) * 2

        hessian, gradient = jax.jacfwd(twice, has_aux=True)(origin)
        # On the way to a bound the loss is exponential, so its slope is as large as its bend.
        bend, is_scale = jnp.diagonal(hessian), np.isin(kinds, [LOG, LOGIT])
        faint = (kinds != PLAIN) & (jnp.abs(bend) <= self.eps**0.5 * 1e-2 * self.size(value))
        held = (kinds == UNUSED) | faint | (is_scale & (jnp.abs(gradient) >= 0.25 * jnp.abs(bend)))
        if self.kind in (losses.prediction_error, losses.residual):
            # Read a mean square as the likelihood of Gaussian errors of that variance.
            hessian *= self._freedom(raw) / (2 * value)
        identity = jnp.eye(len(x), dtype=x.dtype)
        factor = jnp.linalg.cholesky(jnp.where(held[:, None] | held[None, :], identity, hessian))
        steps = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)

        # At a bound, rounding may hide which values a coordinate moves.
        inside = jnp.where(held & is_scale, -x / unit, 0)

        def change(step: Array) -> Any:
            return jax.jvp(
                lambda u: eqx.filter(params(u), eqx.is_inexact_array), (inside,), (step,)
            )[1]

        def error(changes: Array) -> Array:
            bound = jnp.any(
                (changes != 0) & jnp.expand_dims(held & is_scale, range(1, changes.ndim)), 0
            )
            free = jnp.where(jnp.expand_dims(held, range(1, changes.ndim)), 0, changes)
            return jnp.where(bound, jnp.nan, root(jnp.sum(jnp.abs(free) ** 2, axis=0)))

        return eqx.combine(jax.tree.map(error, jax.vmap(change)(steps)), params(origin))

    def _freedom(self, x: Float[Array, " p"]) -> Float[Array, ""]:
        """How many errors a mean square stands on, less the numbers that were fitted.

        The diffuse start already leaves one measurement unscored for each coefficient.
        """
        return self._scored(unwrap(self.params(x))) - x.size

    def _scored(self, model: Any) -> Float[Array, ""]:
        def count(model: Any, *args: Any, **named: Any) -> Array:
            return with_own_constants(model.run, *args, **named).scored.sum(dtype=self.start.dtype)

        return self._each(count, model, self.data).sum()

    def _survey(self) -> tuple[Any, Any]:
        """How many measurements there are, and the mean logarithm of their sizes."""
        calls = self.data[0][0].batches if self.in_batches else [self.data]
        place = isinstance(self.fixed, Recursive)
        ys = [named["y"] if "y" in named else args[place] for args, named in calls]

        def totals(y: Array) -> Array:
            y = jnp.abs(y).astype(self.start.dtype)
            terms = ~jnp.isnan(y), y > 0, jnp.log(jnp.where(y > 0, y, 1))
            return jnp.stack([x.sum(dtype=y.dtype) for x in terms])

        # Series by series, so that those on several devices are not gathered.
        one = staged(totals, brief=True)
        each = (
            jax.vmap(one)(y).sum(0) if self.pooled and jnp.ndim(y) else one(y)
            for y in jax.lax.stop_gradient(ys)
        )
        count, sized, logarithms = functools.reduce(jnp.add, each)
        return count, divide(logarithms, sized)

    def _goes_forwards(self) -> bool:
        """That compiles faster, but a user's code may not go that way."""
        padding = self.data[1].get("length")
        if not (isinstance(padding, Padding) and padding.brief and len(self.start) <= FEW):
            return False
        static = eqx.filter(self.fixed, eqx.is_array, inverse=True)
        return not Fingerprint(jax.tree.flatten(static)).has_code

    def _is_shared(self, x: Any) -> bool:
        """Without `pooled`, a state has no axis of samples to pick from."""
        return not self.pooled and x is self.data[1].get("state", self)

    def _each(self, function: Callable, model: Any, data: tuple) -> Any:
        """`function(model, *args, **named)` of each series."""

        def of_batch(args: tuple, named: dict) -> Any:
            own, rest = with_own_rows(model, named)
            return function(own, *args, **rest)

        if self.in_batches:
            return jnp.concatenate([jax.vmap(of_batch)(*batch) for batch in data[0][0].batches])
        if not self.pooled:
            return function(model, *data[0], **data[1])
        self.rows()
        series, shared = eqx.partition(data, _has_rows)

        def of_series(one: tuple) -> Any:
            args, named = eqx.combine(one, shared)
            return function(model, *args, **named)

        return jax.vmap(of_series)(series)

    def _total(self, model: Any, data: tuple) -> Float[Array, ""]:
        return self.per_series(model, data).sum().astype(self.start.dtype)

    def per_series(self, model: Any, data: tuple) -> Float[Array, "*series"]:
        def one(model: Any, /, *args: Any, **named: Any) -> Array:
            value = with_own_constants(
                _own_loss if self.loss is None else self.loss, model, *args, **named
            )
            if jnp.shape(value) != () or jnp.iscomplexobj(value):
                got, fix = jax.typeof(value), "Sum or average it."
                raise ValueError(f"loss must give one real number, but gave {got}. {fix}")
            return jnp.asarray(value)

        return self._each(one, model, data)


def _own_loss(model: Any, /, *args: Any, **named: Any) -> Array:
    return model.loss(*args, **named)


def _has_rows(x: Any) -> bool:
    return eqx.is_array(x) and x.ndim > 0
