"""Format 2, whose start was only a set of directions, read as format 3."""

from typing import Any, NamedTuple

import equinox as eqx

from .._base import replace
from .._math.forms import COVARIANCE_FORMS, CovarianceForm
from .._math.start import Start
from . import description

FORMS = {form.__name__ for form in COVARIANCE_FORMS.values()}


class Diffuse(NamedTuple):
    """The variance was infinite along these columns. In a derivative, `remains` is None."""

    directions: Any
    remains: Any


def with_start(belief: CovarianceForm, diffuse: Diffuse | None) -> CovarianceForm:
    """All that was known was in P already, so it goes on as a start that has just folded."""
    if diffuse is None:
        return belief
    start = Start.spanning(belief.mean, diffuse.directions)
    is_derivative = diffuse.remains is None
    return replace(
        belief, start=eqx.filter(start, eqx.is_inexact_array) if is_derivative else start
    )


class Reader(description.Reader):
    def instance(self, name: str, fields: dict[str, Any], like: Any) -> Any:
        if name == "Diffuse":
            return Diffuse(*(self.rebuild(fields[entry], None) for entry in Diffuse._fields))
        if name not in FORMS:
            return super().instance(name, fields, like)
        rest = {entry: x for entry, x in fields.items() if entry != "diffuse"}
        belief = super().instance(name, rest | {"start": None}, like)
        return with_start(belief, self.rebuild(fields["diffuse"], None))
