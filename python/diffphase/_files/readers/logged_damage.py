"""Some libraries log damage and go on with what is left, which would lose planes unnoticed."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def refusing_damage(name: str, is_damage: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    """Silences the logger `name` on this thread, and raises for the first damage that it tells."""
    errors, thread = [], threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        if is_damage(record):
            errors.append(record.getMessage().rpartition("> ")[2])
        return False

    logger = logging.getLogger(name)
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    if errors:
        raise ValueError(f"it is damaged or cut short ({errors[0]})")
