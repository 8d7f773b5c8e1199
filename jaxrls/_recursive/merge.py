"""Join regressions that saw separate data."""

import jax
import jax.numpy as jnp

from .._base import checks, common_dtype, owned, precise
from .._base.labels import continued, labelled, labels_of
from .._execution import on_host_if_small
from .._filtering.state import carry_of, check_state
from .._math.qr import QR
from .._math.statistics import Statistic
from .results import ESTIMATED, RLSState, has_outputs, in_form


@on_host_if_small
def merge(a: RLSState, b: RLSState) -> RLSState:
    """Join the states of two runs on separate data into the state of one run on both.

    The runs must be in the `"qr"` form, or from `lstsq`. Each side brings all that it
    knows, so give a prior to one of them at most, and forget in neither.

    Returns:
        The joined state, to read or to continue from.

    Raises:
        ValueError: If a state is in another form, has forgotten, has a strategy's memory or
            constraints or is a batch, their sizes or the orders of their columns differ, or only
            one run had a `noise_cov`.
        TypeError: If either is not an `RLSState`.

    Examples:
        >>> from jaxrls import RLS, merge
        >>> a = RLS().run([[1.0, 0.0]], [1.0]).state
        >>> b = RLS().run([[1.0, 1.0]], [3.0]).state
        >>> print(a.identified, merge(a, b).coef.round(2))
        False [1. 2.]
    """
    for state in (a, b):
        check_state(state, RLSState)
        if not isinstance(carry_of(state).belief, QR) or state.memory is not None:
            need = 'merge needs states from form="qr" with forgetting=1.0 and no constraints'
            raise ValueError(f"{need}, but got another kind.")
    labels = continued(a, labels_of(b)._replace(index=None))
    first, second = carry_of(a), carry_of(b)
    if a.coef.shape != b.coef.shape or first.given_noise.ndim:
        raise ValueError(
            f"merge needs two single states of one size, but their coef have shapes {a.coef.shape}"
            f" and {b.coef.shape}. Use jax.vmap for batches."
        )
    alike = (first.given_noise == ESTIMATED) == (second.given_noise == ESTIMATED)
    need = "merge needs noise_cov to be given in both runs or in neither"
    checks.refuse_unless(alike, f"{need}, but only one had it.")
    whole = (first.belief.age == 0) & (second.belief.age == 0)
    need = "merge needs runs with forgetting=1.0"
    checks.refuse_unless(whole, f"{need}, but one of them has forgotten.")
    merged = labelled(_merge(*owned((a, b)), alike & whole), labels)
    return checks.heard(merged, lambda: "one of the two states had broken down")


@precise
def _merge(a: RLSState, b: RLSState, valid: checks.Flag) -> RLSState:
    one, other = (in_form(carry_of(x), QR, common_dtype(a, b)) for x in (a, b))
    first, second = (Statistic(x.belief.triangle, x.residuals, x.variation) for x in (one, other))
    both = jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), first.join(second))
    triangle, residuals, variation = both
    belief = QR.holding(triangle).checking_rank()
    carry = other._replace(belief=belief, residuals=residuals, variation=variation)
    return RLSState(carry, ok=valid & a.ok & b.ok, _outputs=has_outputs(b))
