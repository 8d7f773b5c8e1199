"""From a jaxpr to a program of scalars, loops and branches. It knows no back end."""

from .arithmetic import is_elementwise
from .program import Program, Unsupported
from .translate import RARE, constant_entries, translate

__all__ = ["RARE", "Program", "Unsupported", "constant_entries", "is_elementwise", "translate"]
