"""The parts that `jaxrls.models` adds up."""

import abc
import functools
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from .._base import (
    as_matrix,
    at_precision,
    check_size,
    checks,
    common_dtype,
    diagonal_matrix,
    per_step,
    polynomials,
    precise,
    replace,
    unwrap,
)
from .._base.digits import KeepsDigits, encoded, has_digits, without_digits
from .._base.parameters import Checked, Positive
from .._math.numerics import divide, stationary_cov


class Block(NamedTuple):
    """One part's share of F, H, Q and R at one step. `H` is `(n,)` for a scalar measurement."""

    F: Float[Array, "n n"]
    H: Float[Array, "*m n"]
    Q: Float[Array, "n n"]
    R: Array | None = None


class Part(Checked):
    """One component. Its fields hold its arguments, and its methods see them unwrapped."""

    name: str = eqx.field(static=True)
    #: The matrices that each field enters, so that a `PerStep` makes no others vary.
    _enters: ClassVar[dict[str, str]] = {"variance": "Q"}

    @abc.abstractmethod
    def _block(self) -> Block:
        """The matrices for one step."""

    def _start(self) -> Float[Array, "n n"] | None:
        """The covariance to start from, or None for a diffuse start."""
        return None


@jax.jit  # A model asks for it once for each of its matrices.
def block_of(part: Part) -> Block:
    return part._block()


def shapes_of(part: Part) -> Block:
    """The shapes of its matrices. They are traced once for each kind and size of part."""

    part = without_digits(part) if has_digits(part) else part
    arguments, structure = jax.tree.flatten(part, lambda x: x is not part and x is not None)
    # Most are `Positive`, whose shape shows without unwrapping.
    plain = (jax.tree.leaves(x)[0] if isinstance(x, Positive) else unwrap(x) for x in arguments)
    return _shapes(structure, tuple(map(per_step.entry_shape, plain)))


@functools.lru_cache(256)
def _shapes(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> Block:
    return jax.eval_shape(lambda: block_of(structure.unflatten(map(jnp.zeros, shapes))))


@precise
def start_of(part: Part) -> Float[Array, "n n"] | None:
    return at_precision(part, common_dtype())._start()


def has_season(part: Part) -> bool:
    """Whether it counts on its rows being evenly spaced through a calendar."""
    return isinstance(part, Seasonal | Cycle) or any(
        (getattr(part, "seasonal_order", ()) or ())[:3]
    )


def varies(part: Part, matrix: str) -> bool:
    """Whether the part's share of F, H, Q or R varies with time."""
    return any(per_step.rows_of(getattr(part, k)) for k, m in part._enters.items() if matrix in m)


class Noise(Part):
    variance: Array
    _enters = {"variance": "R"}

    def _block(self) -> Block:
        return Block(jnp.zeros((0, 0)), jnp.zeros(0), jnp.zeros((0, 0)), self.variance)

    def _check(self) -> checks.Flag:
        return per_step.check_covariance("variance", self.variance)


class Level(Part):
    variance: Array

    def _block(self) -> Block:
        return Block(jnp.eye(1), jnp.ones(1), self.variance.reshape(1, 1))

    def _check(self) -> checks.Flag:
        return _check_variance("variance", self.variance)


class Trend(Part):
    """Without a `_damping`, F is a constant. `_stationary` is as for `_check_damping`."""

    level_variance: Array
    slope_variance: Array
    _damping: Array | None = None
    _stationary: bool = eqx.field(static=True, default=False)
    _enters = {"level_variance": "Q", "slope_variance": "Q"}
    _shown = ("damping",)

    @property
    def damping(self) -> Array | float:
        return 1.0 if self._damping is None else self._damping

    def _block(self) -> Block:
        Q = diagonal_matrix(jnp.stack([self.level_variance, self.slope_variance]))
        return Block(jnp.array([[1.0, 1.0], [0.0, self.damping]]), jnp.array([1.0, 0.0]), Q)

    def _start(self) -> Float[Array, "2 2"] | None:
        if self._damping is None:
            return None
        slope = _settled(self.slope_variance, self._damping)
        return diagonal_matrix(jnp.stack([jnp.full_like(slope, jnp.inf), slope]))

    def _check(self) -> checks.Flag:
        valid = _check_variance("level_variance", self.level_variance)
        valid &= self._damping is None or _check_damping(self._damping, self._stationary)
        return valid & _check_variance("slope_variance", self.slope_variance)


class Cycle(Part):
    period: Array
    variance: Array
    damping: Array
    _stationary: bool = eqx.field(static=True)

    def _block(self) -> Block:
        c, s = (self.damping * f(2 * math.pi / self.period) for f in (jnp.cos, jnp.sin))
        Q = as_matrix("variance", self.variance, 2)
        return Block(jnp.array([[c, s], [-s, c]]), jnp.array([1.0, 0.0]), Q)

    def _start(self) -> Float[Array, "2 2"]:
        return as_matrix("variance", _settled(self.variance, self.damping), 2)

    def _check(self) -> checks.Flag:
        checks.scalar("period", self.period)
        checks.real("period", self.period)
        must, fix = "finite and at least 2", "It is counted in samples."
        valid = checks.require(
            "period", self.period, lambda xp, x: (x >= 2) & (x < xp.inf), must, fix
        )
        valid &= _check_damping(self.damping, self._stationary)
        return valid & _check_variance("variance", self.variance)


class Seasonal(Part):
    period: float = eqx.field(static=True)
    variance: Array
    harmonics: int | None = eqx.field(static=True)

    def _block(self) -> Block:
        if self.harmonics is None:
            return _companion(-jnp.ones(int(self.period) - 1, self.variance.dtype), self.variance)
        turns = [_rotation(j / self.period) for j in range(1, self.harmonics + 1)]
        F, H = scipy.linalg.block_diag(*turns), np.concatenate([np.eye(len(x))[0] for x in turns])
        return Block(jnp.asarray(F), jnp.asarray(H), as_matrix("variance", self.variance, len(F)))

    def _check(self) -> checks.Flag:
        return _check_variance("variance", self.variance)


class Autoregression(Part):
    coef: Array
    variance: Array

    def _block(self) -> Block:
        return _companion(jnp.atleast_1d(self.coef), self.variance)

    def _start(self) -> Float[Array, "p p"]:
        F, _, Q, _ = self._block()
        return stationary_cov(F, Q)

    def _check(self) -> checks.Flag:
        checks.scalar("variance", self.variance)
        polynomials.check_shape("coef", self.coef)
        fix = "Model a trend or a random walk with local_linear_trend or local_level."
        valid = checks.require("coef", self.coef, polynomials.is_stationary, "stationary", fix)
        return valid & checks.not_negative("variance", self.variance)


class Regression(Part, KeepsDigits):
    X: Array
    variance: Array
    _enters = {"X": "H", "variance": "Q"}
    _unrounded = ("X",)

    def _encoded(self, field: Any) -> Any:
        """They have a row for each step, if X has."""
        if isinstance(field, per_step.PerStep):
            return replace(field, array=encoded(field, 1))
        return encoded(field, 0)

    def _block(self) -> Block:
        H = jnp.atleast_1d(self.X)
        return Block(jnp.eye(len(H)), H, as_matrix("variance", self.variance, len(H)))

    def _check(self) -> checks.Flag:
        shape = per_step.entry_shape(self.X)
        if len(shape) > 1:
            must = "have shape (T,) or (T, n)"
            raise checks.wrong_shape("X", must, per_step.entries(self.X).shape)
        check_size("variance", per_step.entry_shape(self.variance), (*shape, 1)[0])
        valid = checks.not_infinite("X", per_step.entries(self.X))
        return valid & per_step.check_covariance("variance", self.variance)


class Motion(Part):
    """Position and its derivatives up to `order`, the last of which is a Wiener process."""

    dimensions: int = eqx.field(static=True)
    variance: Array
    dt: Array
    order: int = eqx.field(static=True)
    _enters = {"variance": "Q", "dt": "FQ"}

    def _block(self) -> Block:
        p, d, zero = self.order, self.dimensions, jnp.zeros_like(self.dt)

        def flow(k: int) -> Array:
            return self.dt**k / math.factorial(k) if k >= 0 else zero

        def spread(i: int, j: int) -> Array:
            return flow(p - i) * flow(p - j) * self.dt / (2 * p + 1 - i - j)

        F = jnp.array([[flow(j - i) for j in range(p + 1)] for i in range(p + 1)])
        Q = jnp.array([[spread(i, j) for j in range(p + 1)] for i in range(p + 1)])
        H, Q = jnp.eye(d, d * (p + 1)), jnp.kron(Q, as_matrix("variance", self.variance, d))
        return Block(jnp.kron(F, jnp.eye(d, dtype=F.dtype)), H[0] if d == 1 else H, Q)

    def _check(self) -> checks.Flag:
        per_step.check_scalar("dt", self.dt)
        check_size("variance", per_step.entry_shape(self.variance), self.dimensions)
        valid = checks.not_negative("dt", per_step.entries(self.dt), "Sort the samples by time.")
        return valid & per_step.check_covariance("variance", self.variance)


def _check_variance(name: str, variance: Any) -> checks.Flag:
    per_step.check_scalar(name, variance)
    return checks.not_negative(name, per_step.entries(variance))


def _check_damping(damping: Array, stationary: bool) -> checks.Flag:
    """One that is learned stays `stationary`: at 1, the likelihood would be of fewer samples."""
    checks.scalar("damping", damping)
    checks.real("damping", damping)
    if stationary:
        fix = "To learn it, start inside, as UnitInterval(0.9) does."
        return checks.require("damping", damping, lambda _, x: (x >= 0) & (x < 1), "in [0, 1)", fix)
    return checks.require("damping", damping, lambda _, x: (x >= 0) & (x <= 1), "in [0, 1]")


def _settled(variance: Any, damping: Array) -> Float[Array, ""]:
    """The variance that damped steps add up to, were they all like the first. Undamped, `inf`."""
    first = variance.array[:1].sum() if per_step.rows_of(variance) else variance
    return jnp.where(damping < 1, divide(first, (1 - damping) * (1 + damping)), jnp.inf)


def _companion(coef: Float[Array, " p"], variance: Float[Array, ""]) -> Block:
    """The latest value is `coef` times the last p, plus noise, and the rest shift down."""
    identity = jnp.eye(len(coef), dtype=coef.dtype)
    F = jnp.concatenate([coef[None], identity[:-1]])
    return Block(F, identity[0], diagonal_matrix(variance * identity[0]))


def _rotation(turns: float) -> np.ndarray:
    """Half a turn needs one state only: its partner could never be seen."""
    if turns == 0.5:
        return -np.eye(1)
    angle = 2 * math.pi * turns
    c, s = (0.0, 1.0) if turns == 0.25 else (math.cos(angle), math.sin(angle))
    return np.array([[c, s], [-s, c]])
