"""Reasons why a result may be wrong, each with a stable code, and how they reach the caller."""

import inspect
import os
import warnings
from collections.abc import Iterable
from typing import Any, Self

from ._errors import PhaseWarning


class Diagnostic(str):
    """A warning's text, which names the cause and the cure, with a code for programs to test.

    Texts may be reworded; codes stay. docs/diagnostics.md lists them.
    """

    code: str
    """Such as "not-converged"."""

    def __new__(cls, code: str, message: str) -> Self:
        diagnostic = super().__new__(cls, message)
        diagnostic.code = code
        return diagnostic

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, str(self))


OUT_OF_ITERATIONS = Diagnostic(
    "not-converged", "the fit did not converge within its iterations; raise `iterations`"
)


def announce(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Issue each distinct diagnostic as a PhaseWarning at the caller's line, and return them."""
    distinct = tuple(dict.fromkeys(diagnostics))
    if not distinct:
        return distinct
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        level, frame = level + 1, frame.f_back
    for diagnostic in distinct:
        warnings.warn(diagnostic, PhaseWarning, stacklevel=level)
    return distinct
