"""A scalar program as C99."""

from .expressions import TYPES, literal, table
from .printer import Printer

__all__ = ["TYPES", "Printer", "literal", "table"]
