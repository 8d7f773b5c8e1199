"""Tests, intervals and a table, for the batch fits that have standard errors."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base import by_row, checks
from .._math.numerics import divide
from .._math.student import reach, two_sided
from .._tables.columns import single
from .._tables.summary import Summary, bounds
from .results import BatchResult


class Inference(BatchResult):
    """A fit with `stderr`, in the structure of `coef`."""

    stderr: eqx.AbstractVar[PyTree]

    @property
    def tvalues(self) -> PyTree:
        """`coef` over `stderr`, and NaN for a value that is held, or that nothing determines."""
        return self._each(_ratio)

    @property
    def pvalues(self) -> PyTree:
        """The chance of a t value so far from zero, were the coefficient zero.

        It is by Student's t with the residuals' degrees of freedom, or for a given `noise_cov` by
        the normal distribution.
        """
        return self._each(lambda b, s: two_sided(_ratio(b, s), by_row(self._dof(), b)))

    def conf_int(self, level: float = 0.95) -> Float[Array, "n *k 2"]:
        """An interval for each coefficient, by the distribution of `pvalues`.

        Args:
            level: The probability that it holds the true value.

        Returns:
            Rows of (lower, upper): `(n, 2)`, or `(n, k, 2)` for k outputs. A curve's parameters are
                flattened, as in its `cov`.

        Raises:
            ValueError: If `level` is not between 0 and 1.
            TypeError: If the data is complex.
        """
        t = reach(checks.level(level), self._dof())
        coef, stderr = self._flat(self._each(lambda b, _: b)), self._flat(self.stderr)
        half = jnp.where(stderr == 0, 0, by_row(t, stderr)).astype(coef.dtype) * stderr
        return jnp.stack([coef - half, coef + half], axis=-1)

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the coefficients by name, with their standard errors, tests and intervals.

        Args:
            level: As for `conf_int`.

        Returns:
            The table, to print or to show in a notebook.

        Raises:
            ValueError: If the result is a batch, or `level` is not between 0 and 1.
            TypeError: If it is traced, or the data is complex.
        """
        (title, facts, names), interval = single(self)._heading(), self.conf_int(level)
        statistic = "z" if np.isinf(self._dof()) else "t"
        trees = {"estimate": self.coef, "std err": self.stderr}
        trees |= {statistic: self.tvalues, "p": self.pvalues}
        columns = {key: self._flat(x) for key, x in trees.items()}
        columns |= bounds(level, interval[..., 0], interval[..., 1])  # type: ignore[arg-type]
        columns = {key: np.asarray(x).T.ravel() for key, x in columns.items()}
        return Summary(title + ": NOT ok" * (not self.ok), facts, names, columns)

    @abc.abstractmethod
    def _dof(self) -> Float[Array, ""]:
        """The degrees of freedom of the noise's estimate: infinite, if it was given."""

    @abc.abstractmethod
    def _heading(self) -> tuple[str, dict[str, Any], list[str]]:
        """A summary's title, its facts, and the names of its rows, output by output."""

    def _flat(self, tree: PyTree) -> Any:
        """What has the structure of `coef`, as one array."""
        return tree

    def _each(self, function: Any) -> PyTree:
        def one(coef: Any, stderr: Any) -> Any:
            if not eqx.is_inexact_array(coef):
                return coef
            checks.real("For a test or an interval, the data", coef)
            return function(coef, stderr)

        return jax.tree.map(one, self.coef, self.stderr)


def _ratio(coef: Array, stderr: Array) -> Array:
    usable = (stderr > 0) & (stderr < jnp.inf)
    return jnp.where(usable, divide(coef, jnp.where(usable, stderr, 1)), jnp.nan)
