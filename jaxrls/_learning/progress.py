"""A progress bar that a compiled loop can move."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from tqdm.auto import tqdm

#: How many seconds a fit runs before a bar that nobody asked for appears.
DELAY = 2.0

_bars: dict[int, Any] = {}


def someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def bar(max_steps: int, asked_for: bool) -> Iterator[int]:
    """A number that `advance` knows the bar by, since only arrays cross a compiled call."""
    delay = 0 if asked_for else DELAY
    with tqdm(total=max_steps, desc="fit", delay=delay, leave=asked_for) as shown:
        number = id(shown) % 2**31
        _bars[number] = shown
        try:
            yield number
        finally:
            del _bars[number]


def advance(number: Any, steps: Any, loss: Any) -> None:
    shown = _bars.get(int(number))
    if shown is not None:
        shown.set_postfix(loss=float(loss), refresh=False)
        shown.update(int(steps) - shown.n)
