"""Search from several starts, for the models that are known to have several minima.

Where an autoregression meets a moving average, a root of one can nearly cancel a root of the other
at any place in the spectrum. A search stays near the place where it begins.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base import select
from .._base.polynomials import Invertible, Polynomial, Stationary
from .._execution import vary_together
from .chart import Vector
from .problem import Problem, Progress
from .search import search

#: The most further starts.
MOST = 16
#: A share of the loss that matters: 1 in the log-likelihood of 200 samples.
CLEARLY = 0.005


def best_search(problem: Problem, x: Vector, learned: PyTree) -> Progress:
    """`search` from x. One from another start takes its place if it ends at a lower minimum."""
    if not len(others := _other_starts(learned)):
        return search(problem, x)

    def again(best: Progress, start: Any) -> tuple[Progress, None]:
        first = jnp.isnan(start).all()
        # The scales are right by now, so only the polynomials begin again.
        found = search(problem, jnp.where(jnp.isnan(start), best.best.x, start))
        gain, least = best.best.value - found.best.value, 100 * problem.negligible(best.best)
        # One that runs into a bound without converging must be clearly better.
        needed = jnp.where(best.converged, CLEARLY * problem.size(best.best.value), 0)
        better = gain > jnp.where(found.converged, jnp.where(best.converged, least, -least), needed)
        return select(first | better, found, best), None

    blank = problem.before(x)
    blank = blank._replace(history=jnp.zeros(problem.max_steps, x.dtype), unbounded=blank.stopped)
    starts = np.concatenate([np.full((1, len(x)), np.nan), others]).astype(x.dtype)
    return jax.lax.scan(again, *vary_together((blank, starts)))[0]


def _other_starts(learned: PyTree) -> np.ndarray:
    """A row of coordinates for each, with NaN in those that are no polynomial's."""
    pieces = jax.tree.leaves(learned, lambda x: isinstance(x, Polynomial))
    sized = [(x, leaf.size) for x in pieces for leaf in jax.tree.leaves(x)]
    ar, ma = (sum(n for x, n in sized if isinstance(x, kind)) for kind in (Stationary, Invertible))
    if not ar or not ma:
        return np.empty(0)
    count, rng = min(4 * min(ar, ma), MOST), np.random.default_rng(0)
    # Equal partial autocorrelations give equal roots. These are near the unit circle: real ones at
    # the frequencies 0 and π, and pairs between. Every other start has roots anywhere.
    common = np.zeros((count, max(n for _, n in sized) + 2))
    angles = np.pi * np.repeat(np.linspace(0.03, 0.97, count // 2), 2)
    common[:, 0], common[:, 1] = 0.97 * np.cos(angles), -0.8
    common[0, :2], common[-2, 1] = (0.9999, 0), 0
    columns = []
    for piece, n in sized:
        partials = common[:, :n] * (1 if isinstance(piece, Stationary) else 0.9)
        partials[1::2] = rng.uniform(-0.9, 0.9, (count // 2, n))
        raw = 2 * np.arctanh(partials)
        columns.append(raw if isinstance(piece, Polynomial) else np.full_like(raw, np.nan))
    return np.concatenate(columns, axis=1)
