"""A Kalman model that is the sum of named parts."""

import abc
import collections
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._base import (
    Samples,
    WorkingPrecision,
    as_matrix,
    as_precision,
    at_precision,
    checks,
    common_dtype,
    diagonal_matrix,
    eps_of,
    per_step,
    replace,
)
from .._base.keywords import Place, keywords_in
from .._base.labels import Labels
from .._base.parameters import check, unwrap
from .._execution import Pattern
from .._filtering.gaussian import Gaussian, as_prior
from .._filtering.rule import Rule, as_rule
from .._math.forms import COVARIANCE_FORMS
from .._math.start import LONG_WAIT, NO_WAIT
from . import regressors
from .angles import Indices, as_indices
from .arima import Arima
from .kalman import FirstStep, Form, Kalman
from .linear import LinearStages
from .model import StateSpace
from .parts import (
    Block,
    Motion,
    Part,
    Regression,
    block_of,
    has_season,
    shapes_of,
    start_of,
    varies,
)
from .results import KalmanResult, SmoothResult
from .stages import options_of
from .steady import SteadyKalman, steady_state


class Structural(StateSpace):
    """A `Kalman` whose measurement is the sum of independent parts. Add such models with `+`.

    `model["level"]` gives a part, with its arguments as attributes. The matrices of
    `Kalman` are there to read, and are worked out from the parts. Get one from the functions of
    `jaxrls.models`: the constructor is private.

    Attributes:
        parts: The parts, in the order of their states.

    Raises:
        ValueError: From `+`, if two parts share a name, the parts differ in the shape of their
            measurements or in their number of steps, or a side comes from `using`.
        ValueError: From `model[name]`, if no part has that name.
        ValueError: From `run` and the like, if the model is only noise.

    Examples:
        >>> from jaxrls import models
        >>> model = models.local_linear_trend(0.1, 0.0) + models.noise(1.0)
        >>> print(model.state_names, model["noise"].variance)
        ['trend_0', 'trend_1'] 1.0
        >>> print(model.forecast(model.run([1.0, 3.0, 5.0]).state, 2).prediction.round(2))
        [7. 9.]
    """

    form: Form = eqx.field(static=True)
    parts: tuple[Part, ...]
    _prior: Gaussian | None
    robust: Rule | None
    angles: tuple[int, ...] = eqx.field(static=True)
    state_angles: tuple[int, ...] = eqx.field(static=True)
    precision: WorkingPrecision = eqx.field(static=True)
    control: ClassVar[None] = None
    feedthrough: ClassVar[None] = None
    first_step: ClassVar[FirstStep] = "predict"
    _shown = ("first_step", "parts")

    def __init__(
        self,
        parts: tuple[Part, ...],
        *,
        prior: Gaussian | None = None,
        form: Form = "joseph",
        robust: Rule | None = None,
        angles: Indices = (),
        state_angles: Indices = (),
        precision: WorkingPrecision = None,
    ):
        self.parts, self._prior = tuple(parts), as_prior(prior)
        self.form = checks.choice("form", form, COVARIANCE_FORMS)
        self.robust = as_rule(robust)
        self.angles = as_indices("angles", angles)
        self.state_angles = as_indices("state_angles", state_angles)
        self.precision = as_precision(precision)
        if len(self.parts) > 1:
            _check_sum(self.parts)

    def __add__(self, other: "Structural") -> "Structural":
        if not isinstance(other, Structural):
            return NotImplemented
        for x in (self, other):
            options = x._prior, x.robust, x.angles, x.state_angles, x.precision
            if x.form != "joseph" or any(options):
                own = "prior or form, a rule, angles or a precision"
                fix = "Add first, and call using() on the sum."
                raise ValueError(f"A model with its own {own} cannot be added to. {fix}")
        _check_sum(parts := self.parts + other.parts)
        return replace(self, parts=parts)  # Equinox's constructor would take several times as long.

    def __getitem__(self, name: str) -> Part:
        parts = {part.name: part for part in self.parts}
        return parts[checks.choice("name", name, parts)]

    def using(
        self,
        *,
        prior: Gaussian | None = None,
        form: Form | None = None,
        robust: Rule | None = None,
        angles: Indices = None,
        state_angles: Indices = None,
        precision: WorkingPrecision = None,
    ) -> "Structural":
        """The model with one prior in place of the parts' own, or with options of `Kalman`.

        Args:
            prior: A belief about all the states, in the order of `state_names`.
            form: As for `Kalman`.
            robust: Likewise.
            angles: Likewise.
            state_angles: Likewise, in the order of `state_names`.
            precision: Likewise.

        Returns:
            A new model with the same parts. What is left out stays as it was.

        Raises:
            ValueError: As for `Kalman`.
            TypeError: As for `Kalman`.
        """
        given: dict = {
            "form": form,
            "robust": robust,
            "angles": angles,
            "state_angles": state_angles,
        }
        given["precision"] = precision
        how: dict = {name: getattr(self, name) if x is None else x for name, x in given.items()}
        model = Structural(self.parts, prior=prior or self._prior, **how)
        unwrap(model)._stages().check()
        return model

    @property
    def state_names(self) -> list[str]:
        """A label for each state, from the name of its part, to pass as `names`."""
        sizes = zip(self.parts, (len(block.F) for block in self._shapes()), strict=True)
        return [part.name + f"_{i}" * (n > 1) for part, n in sizes for i in range(n)]

    def state_slice(self, name: str) -> slice:
        """Where the named part's states are, as in `out.mean[:, model.state_slice("trend")]`.

        Returns:
            A slice of the state. It is empty for noise.

        Raises:
            ValueError: If no part has that name.
        """
        sizes = [block.F.shape[0] for block in self._shapes()]
        i = [part.name for part in self.parts].index(self[name].name)
        return slice(sum(sizes[:i]), sum(sizes[: i + 1]))

    def contribution(self, name: str, out: KalmanResult | SmoothResult) -> tuple[Array, Array]:
        """The named part's share of the measurement at each step of `out`, and its variance.

        Args:
            name: The part.
            out: The result of `run`, `smooth` or `forecast`.

        Returns:
            The share, `(T,)`, or `(T, m)` for a vector measurement.
            Its variance, in the same shape.

        Raises:
            ValueError: If no part has that name, the part has no states, or a `PerStep` does not
                have an entry for each row of `out`.
        """
        per_step.check_lengths(unwrap(self), len(out.mean))
        where, observation = self.state_slice(name), self.observation
        if where.start == where.stop:
            fix = "The noise is y minus the contributions of the other parts."
            raise ValueError(f"name must be a part with states, but {name!r} has none. {fix}")

        def share(H: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
            H, cov = H[..., where].astype(mean.dtype), cov[where, where]
            diffuse, cov = jnp.isinf(jnp.diagonal(cov)), jnp.where(jnp.isinf(cov), 0, cov)
            variance = jnp.einsum("...i,ij,...j->...", H, cov, H, precision="highest")
            unbounded = jnp.any((H != 0) & jnp.broadcast_to(diffuse, H.shape), axis=-1)
            variance = jnp.where(unbounded, jnp.inf, variance)
            return jnp.matmul(H, mean[where], precision="highest"), variance

        axis = 0 if isinstance(observation, per_step.PerStep) else None
        return jax.vmap(share, (axis, 0, 0))(per_step.entries(observation), out.mean, out.cov)

    def steady_state(self) -> SteadyKalman:
        """The constant-gain filter that this one converges to. See `Kalman.steady_state`.

        Returns:
            The filter.

        Raises:
            ValueError: If a part varies with time, the model has a robust rule, or no stable
                filter exists.
        """
        return steady_state(self)

    @property
    def transition(self) -> Array | per_step.PerStep:
        """F."""
        return self._joined("F", lambda blocks: block_diag(*blocks))

    @property
    def observation(self) -> Array | per_step.PerStep:
        """H."""
        return self._joined("H", lambda Hs: jnp.concatenate([H for H in Hs if H.size] or Hs, -1))

    @property
    def process_cov(self) -> Array | per_step.PerStep:
        """Q."""
        return self._joined("Q", lambda blocks: block_diag(*blocks))

    @property
    def observation_cov(self) -> Array | per_step.PerStep:
        """R."""
        rows = [block.H.shape[:-1] for block in self._shapes() if block.H.shape[-1]]

        def total(blocks: list[Array | None]) -> Array:
            given = [R for R in blocks if R is not None] or [jnp.asarray(0.0)]
            if len(given) == 1 or not any(R.ndim for R in given):
                return sum(given[1:], given[0])
            return jnp.stack([as_matrix("variance", R, (*rows[0], 1)[0]) for R in given]).sum(0)

        return self._joined("R", total)

    @property
    def prior(self) -> Gaussian | None:
        """The one given to `using`, or else the parts' own."""
        if self._prior is not None:
            return self._prior
        starts = [start_of(part) for part in self._plain_parts()]
        if all(start is None for start in starts):
            return None
        dtype = common_dtype(starts)
        blocks = [
            diagonal_matrix(jnp.full(block.F.shape[0], jnp.inf, dtype)) if start is None else start
            for start, block in zip(starts, self._shapes(), strict=True)
        ]
        return Gaussian(0.0, block_diag(*blocks))

    def _stages(self) -> LinearStages:
        if not any(block.F.shape[0] for block in self._shapes()):
            fix = "Add a part such as local_level."
            raise ValueError(f"The model is only noise, and has no state. {fix}")
        F, H, Q, R = self.transition, self.observation, self.process_cov, self.observation_cov
        valid = functools.reduce(operator.and_, map(check, self.parts))
        how: dict = options_of(self) | {"wait": self._wait()}
        how["patterns"] = self._pattern("transition"), self._pattern("observation")
        return LinearStages(Q, R, self.prior, F, H, diffuse=True, valid=valid, **how)

    def _regressor_eps(self, samples: Samples) -> tuple[float, ...]:
        """A regression's rows are given. All else in F and H is worked out."""
        own = (eps_of(part.X) if isinstance(part, Regression) else 0.0 for part in self.parts)
        return tuple(
            x for x, block in zip(own, self._shapes(), strict=True) for _ in range(len(block.F))
        )

    def _names(self, labels: Labels) -> list[str]:
        return regressors.state_labels(self.parts, self.state_names)

    def _keywords(self) -> dict[str, Place]:
        """Each argument goes by its part's name and its own, and by its own if no other has it."""
        places = {
            (part.name, name): ("parts", i, *place)
            for i, part in enumerate(self.parts)
            for name, place in keywords_in(part).items()
        }
        counts = collections.Counter(name for _, name in places)
        alone = {name: place for (_, name), place in places.items() if counts[name] == 1}
        return alone | {"_".join(names): place for names, place in places.items()}

    def _ahead(self, rows: Any, steps: int) -> StateSpace:
        if not any(isinstance(part, Regression) for part in self.parts):
            return super()._ahead(rows, steps)
        return replace(self, parts=regressors.with_rows(self.parts, rows, steps))

    def _wait(self) -> int | None:
        """A later call may change a motion's `dt`. An ARIMA's start is no wider than its shocks."""
        if any(isinstance(part, Motion) for part in self.parts):
            return LONG_WAIT
        return NO_WAIT if all(isinstance(part, Arima) for part in self.parts) else None

    def _pattern(self, matrix: str) -> Pattern | None:
        def at_one_step(model: Structural, row: list[Array]) -> Array:
            return getattr(per_step.with_row(model, row), matrix)

        return Pattern.of(at_one_step, self, [x[:1].sum(axis=0) for x in per_step.rows_of(self)])

    def _has_season(self) -> bool:
        return any(map(has_season, self.parts))

    def _plain_parts(self) -> tuple[Part, ...]:
        parts = unwrap(self.parts)
        return at_precision(parts, common_dtype(parts))

    def _shapes(self) -> list[Block]:
        return list(map(shapes_of, self.parts))

    def _states(self) -> int:
        return sum(len(block.F) for block in self._shapes())

    def _joined(self, field: str, join: Callable[[list], Array]) -> Any:
        """One matrix of the whole model, as a `PerStep` only if it does vary."""
        parts = self._plain_parts()
        rows = per_step.rows_of(parts)

        def matrix(row: list[Array]) -> Array:
            blocks = [getattr(block_of(part), field) for part in per_step.with_row(parts, row)]
            return join(at_precision(blocks, common_dtype(parts)))

        if any(varies(part, field) for part in parts):
            return per_step.PerStep(jax.vmap(matrix)(rows))
        return matrix([jnp.ones(x.shape[1:], x.dtype) for x in rows])


def _check_sum(parts: tuple[Part, ...]) -> None:
    names = [part.name for part in parts]
    if len(set(names)) < len(names):
        fix = "Pass name= to one of them."
        raise ValueError(f"Each part needs its own name, but got {names}. {fix}")
    rows = {block.H.shape[:-1] for block in map(shapes_of, parts) if block.H.shape[-1]}
    if len(rows) > 1:
        must = "The parts must all give measurements of one shape"
        raise ValueError(f"{must}, but give {sorted(rows)}.")
    lengths = {len(per_step.entries(unwrap(x))) for x in per_step.by_path(parts).values()}
    if len(lengths) > 1:
        must = "The parts must all cover the same steps"
        raise ValueError(f"{must}, but have lengths {sorted(lengths)}.")


# It offers all that a `Kalman` does, but works its matrices out rather than holding them.
abc.ABCMeta.register(Kalman, Structural)
