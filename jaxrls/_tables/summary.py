"""A table of estimates, as text and as HTML."""

import dataclasses
import html
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jax.typing import ArrayLike

#: No more rows than this are shown, since a network has thousands.
ROWS = 200
_FORMATS = {"std err": ".4g", "t": ".3f", "z": ".3f", "p": ".4f", "R²": ".4f"}
_FORMATS |= dict.fromkeys(["log-likelihood", "AIC", "BIC"], ".3f")


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """A table of estimates. It prints as text, and a notebook shows it as HTML.

    Attributes:
        title: What was fitted.
        facts: Figures of the whole fit, by name.
        names: The name of each estimate.
        columns: The table's columns, by heading, with a number for each estimate.
        note: What stands below it.
    """

    title: str
    facts: Mapping[str, ArrayLike | str]
    names: Sequence[str]
    columns: Mapping[str, np.ndarray]
    note: str = ""

    def __repr__(self) -> str:
        facts = "   ".join(f"{key} {value}" for key, value in self._facts())
        rows = list(self._rows())
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for name, *cells in rows
        ]
        rule = "-" * (first + sum(widths) + 2 * len(widths))
        table = lines[0], rule, *lines[1:]
        return "\n".join([_plain(self.title), facts, "", *table, "", self.note]).rstrip()

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            name, *rest = map(html.escape, cells)
            numbers = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
            return f'<tr><th style="text-align: left">{name}</th>{numbers}</tr>'

        head, *body = self._rows()
        facts = " &emsp; ".join(html.escape(f"{key} {value}") for key, value in self._facts())
        # These classes keep a notebook from reading a name with two `$` as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{html.escape(self.title)}</b><br>{facts}</p>"
            f"<table><thead>{row(head, 'th')}</thead>"
            f"<tbody>{''.join(row(cells, 'td') for cells in body)}</tbody></table>"
            f"<p>{html.escape(self.note)}</p></div>"
        )

    def _facts(self) -> Iterator[tuple[str, str]]:
        for key, value in self.facts.items():
            cells = [value] if isinstance(value, str) else [_cell(key, x) for x in np.ravel(value)]
            yield key, ", ".join(cells)

    def _rows(self) -> Iterator[list[str]]:
        yield ["", *self.columns]
        for i, name in enumerate(self.names[:ROWS]):
            yield [_plain(name), *(_cell(key, x[i]) for key, x in self.columns.items())]
        if len(self.names) > ROWS:
            yield [f"and {len(self.names) - ROWS:,} more", *[""] * len(self.columns)]


def bounds(level: float, lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
    """An interval's two columns."""
    return {f"{50 * (1 - level):g}%": lower, f"{50 * (1 + level):g}%": upper}


def _cell(key: str, x: np.generic) -> str:
    if np.isnan(x):
        return "-"
    return format(x.item(), "," if x.dtype.kind in "iu" else _FORMATS.get(key, ".6g"))


def _plain(text: str) -> str:
    """A name may not break a line, or speak to the terminal."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)
