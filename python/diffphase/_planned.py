"""The base of objects that hold plans in the core."""

from functools import partial
from typing import Any


class Planned:
    """Pickles as its constructor's arguments, and plans again where it is loaded.

    Those arguments are public, so a pickle also loads in later releases.
    """

    _arguments: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._arguments), ()

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_") and name in self.__dict__:
            kind = type(self).__name__
            raise AttributeError(f"{name} is part of this {kind}'s plan; make a new {kind}")
        super().__setattr__(name, value)


def arguments_of(planned: Planned) -> dict[str, Any]:
    """Return the keywords that build `planned` again."""
    return dict(planned._arguments)
