"""From a jaxpr to a program of scalars, loops and branches. It knows no back end."""

from .program import Program, Unsupported
from .translate import RARE, constant_entries, translate

__all__ = ["RARE", "Program", "Unsupported", "constant_entries", "translate"]
