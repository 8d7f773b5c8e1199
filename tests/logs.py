"""The library's debug log, for tests and for the processes that they start."""

import contextlib
import logging


@contextlib.contextmanager
def back_ends():
    """A list, which gains the log's line for each program that is given a back end meanwhile."""
    lines, log = [], logging.getLogger("jaxrls")
    handler, level = logging.Handler(), log.level
    handler.emit = lambda record: lines.append(record.getMessage())
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield lines
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
