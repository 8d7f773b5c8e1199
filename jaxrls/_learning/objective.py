"""A model, a loss and data, as a function of one vector of parameters."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import losses
from .._base import at_precision, checks, common_dtype, per_step
from .._base.parameters import Covariance, Positive, UnitInterval, partition, unwrap
from .._math.numerics import root
from .._recursive.lms import LMS
from .._recursive.model import Recursive
from .._state_space.model import StateSpace


class Objective:
    """It lives for one trace of `fit`. `loss` is None for the model's own."""

    def __init__(
        self, model: Any, loss: Callable | None, data: tuple, named: dict[str, Any], *, pooled: bool
    ):
        learned, self.fixed = partition(model)
        self.learned = at_precision(learned, common_dtype(model, data, named))
        self.start, self.unravel = ravel_pytree(self.learned)
        self.loss, self.data, self.pooled = loss, (data, named), pooled
        self.kind = loss
        if loss is None and isinstance(model, Recursive | StateSpace):
            self.kind = losses.prediction_error if isinstance(model, LMS) else losses.nll

    def __call__(self, x: Float[Array, " p"]) -> Float[Array, ""]:
        return self._total(unwrap(self.params(x)), self.data)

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

    def unit(self) -> Float[Array, " p"]:
        """A large step for each parameter: 1 on a log or logit scale, else its own size."""

        def size(x: Any) -> Any:
            if isinstance(x, Positive | UnitInterval | Covariance):
                return jax.tree.map(jnp.ones_like, x)
            spread = jnp.where(x.std() > 0, x.std(), jnp.abs(x).max(initial=0))
            return jnp.full_like(x, jnp.where(spread > 0, spread, 1))

        scaled = Positive, UnitInterval, Covariance
        sizes = jax.tree.map(size, self.learned, is_leaf=lambda x: isinstance(x, scaled))
        return ravel_pytree(sizes)[0]

    def scales(self) -> Bool[Array, " p"]:
        """Which parameters are the logarithms of variances, widths and the like."""

        def mark(x: Any) -> Array:
            shape = jax.tree.leaves(x)[0].shape
            if isinstance(x, Covariance):
                return jnp.broadcast_to(jnp.eye(shape[-1], dtype=bool), shape)
            return jnp.full(shape, isinstance(x, Positive))

        logged = Positive, Covariance
        marks = jax.tree.map(mark, self.learned, is_leaf=lambda x: isinstance(x, logged))
        return ravel_pytree(marks)[0]

    def size(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """What a change of the loss compares with, whatever the units and length of the data.

        Units shift a log-likelihood, so it is measured by its number of terms.
        """
        return self._measurements() if self.kind is losses.nll else jnp.abs(value)

    def stderr(self, x: Float[Array, " p"], value: Float[Array, ""]) -> Any:
        """Standard errors of the natural values, from the Hessian. Fixed values have none."""
        unit = self.unit()
        hessian = jax.hessian(lambda u: self(x + unit * u))(jnp.zeros_like(x))
        if self.kind in (losses.prediction_error, losses.residual):
            # Read a mean square as the likelihood of Gaussian errors of that variance.
            hessian *= self._freedom(x) / (2 * value)
        factor, identity = jnp.linalg.cholesky(hessian), jnp.eye(len(x), dtype=x.dtype)
        steps = unit[:, None] * jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T

        def natural(x: Array) -> Any:
            return eqx.filter(unwrap(self.params(x)), eqx.is_inexact_array)

        changes = jax.vmap(lambda step: jax.jvp(natural, (x,), (step,))[1], in_axes=1)(steps)
        errors = jax.tree.map(lambda change: root(jnp.sum(jnp.abs(change) ** 2, axis=0)), changes)
        return eqx.combine(errors, unwrap(self.params(x)))

    def _freedom(self, x: Float[Array, " p"]) -> Float[Array, ""]:
        """How many errors a mean square stands on, less the numbers that were fitted.

        The diffuse start already leaves one measurement unscored for each coefficient.
        """
        model = unwrap(self.params(x))
        scored = self._each(lambda *args, **named: model.run(*args, **named).scored, self.data)
        return (scored.sum() - x.size).astype(x.dtype)

    def _measurements(self) -> Float[Array, ""]:
        data, named = self.data
        y = named["y"] if "y" in named else data[isinstance(self.fixed, Recursive)]
        return jnp.sum(~jnp.isnan(y), dtype=self.start.dtype)

    def _is_shared(self, x: Any) -> bool:
        """Without `pooled`, a state has no axis of samples to pick from."""
        return not self.pooled and x is self.data[1].get("state", self)

    def _each(self, function: Callable, data: tuple) -> Any:
        if not self.pooled:
            return function(*data[0], **data[1])
        self.rows()
        series, shared = eqx.partition(data, _has_rows)
        return jax.vmap(
            lambda one: (lambda args, named: function(*args, **named))(*eqx.combine(one, shared))
        )(series)

    def _total(self, model: Any, data: tuple) -> Float[Array, ""]:
        return self.per_series(model, data).sum().astype(self.start.dtype)

    def per_series(self, model: Any, data: tuple) -> Float[Array, "*series"]:
        def one(*args: Any, **named: Any) -> Array:
            loss = model.loss if self.loss is None else functools.partial(self.loss, model)
            value = loss(*args, **named)
            if jnp.shape(value) != () or jnp.iscomplexobj(value):
                got, fix = jax.typeof(value), "Sum or average it."
                raise ValueError(f"loss must give one real number, but gave {got}. {fix}")
            return jnp.asarray(value)

        return self._each(one, data)


def _has_rows(x: Any) -> bool:
    return eqx.is_array(x) and x.ndim > 0
