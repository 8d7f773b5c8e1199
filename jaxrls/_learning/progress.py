"""A progress bar that a compiled loop can move."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator
from typing import Any

from tqdm.auto import tqdm

#: How many seconds a fit runs before a bar that nobody asked for appears.
DELAY = 1.5

_bars: dict[int, Any] = {}
_current: contextvars.ContextVar[Any] = contextvars.ContextVar("bar", default=None)


def someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def bar(total: int, asked_for: bool, name: str = "fit", unit: str = "it") -> Iterator[int]:
    """A number that `advance` knows the bar by, since only arrays cross a compiled call."""
    delay = 0 if asked_for else DELAY
    with tqdm(total=total, desc=name, unit=unit, delay=delay, leave=asked_for) as shown:
        number, before = id(shown) % 2**31, _current.set(shown)
        _bars[number] = shown
        # No step is taken while it compiles, so nothing else would make the bar appear.
        timer = threading.Timer(DELAY, shown.update, [0])
        timer.start()
        try:
            yield number
        finally:
            timer.cancel()
            timer.join()
            _current.reset(before)
            del _bars[number]


def say_compiling() -> None:
    """Call it from code that is being traced. The first step takes the word away."""
    if (shown := _current.get()) is not None:
        shown.set_postfix_str("compiling", refresh=not shown.delay)


def advance(number: Any, steps: Any, loss: Any = None) -> None:
    shown = _bars.get(int(number))
    if shown is not None:
        shown.set_postfix({} if loss is None else {"loss": float(loss)}, refresh=False)
        shown.update(int(steps) - shown.n)
