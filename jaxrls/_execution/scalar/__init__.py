"""From a jaxpr to a program of scalars, loops and branches. It knows no back end."""

from .arithmetic import is_elementwise
from .in_place import REFUSED, translate_in_place
from .program import Program, TooLarge, Unsupported
from .translate import RARE, constant_entries, translate

__all__ = [
    "RARE",
    "REFUSED",
    "Program",
    "TooLarge",
    "Unsupported",
    "constant_entries",
    "is_elementwise",
    "translate",
    "translate_in_place",
]
