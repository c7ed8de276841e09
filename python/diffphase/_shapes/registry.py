"""The entry-point group `diffphase.shapes`. A plugin is imported only when its shape is used."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias

from .._errors import PluginError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

GROUP = "diffphase.shapes"
ShapeFunction: TypeAlias = Callable[..., Any]


@dataclass(frozen=True)
class ShapeInfo:
    """One registration, for a listing. `problem` says why it cannot be used."""

    name: str
    package: str
    parameters: dict[str, Any] = field(default_factory=dict)
    summary: str = ""
    problem: str | None = None


def _package(entry: EntryPoint) -> str:
    return entry.dist.name if entry.dist else entry.module


@cache
def _registrations() -> dict[str, list[EntryPoint]]:
    from importlib.metadata import distributions

    found: dict[str, dict[tuple[str, str], EntryPoint]] = {}
    for distribution in distributions():
        try:
            entries = list(distribution.entry_points.select(group=GROUP))
        except (TypeError, ValueError):
            continue  # One package's unreadable metadata must not hide the others' shapes.
        for entry in entries:
            found.setdefault(entry.name, {}).setdefault((_package(entry), entry.value), entry)
    return {name: list(found[name].values()) for name in sorted(found)}


def available_shapes() -> list[str]:
    """Return the names of all registered shapes, plugins included, without importing any."""
    _registrations.cache_clear()
    return list(_registrations())


def _owner(name: str) -> EntryPoint:
    entries = _registrations()[name]
    if len(entries) == 1:  # Reading a package's name takes milliseconds.
        return entries[0]
    built_in = [entry for entry in entries if _package(entry) == "diffphase"]
    if not built_in:
        packages = " and ".join(sorted(map(_package, entries)))
        raise PluginError(
            f"the shape {name!r} is registered by {packages}; uninstall all but one, "
            "or pass the function itself to Shape"
        )
    return built_in[0]


def _broken(entry: EntryPoint, problem: str) -> PluginError:
    return PluginError(
        f"the shape {entry.name!r} of the package {_package(entry)} ({entry.value}) {problem}; "
        "repair or uninstall that package"
    )


def _import(entry: EntryPoint) -> ShapeFunction:
    try:
        function: ShapeFunction = entry.load()
    except (Exception, SystemExit) as error:
        raise _broken(entry, f"failed to load: {type(error).__name__}: {error}") from error
    if not callable(function):
        raise _broken(entry, "is not a function")
    return function


def load_shape(name: str) -> ShapeFunction:
    """Import and return the function registered as `name`."""
    if name not in _registrations() and name not in (names := available_shapes()):
        from difflib import get_close_matches

        close = get_close_matches(name.lower(), names, n=1)
        hint = f"did you mean {close[0]!r}? " if close else ""
        raise ValueError(f"unknown shape {name!r}; {hint}installed are: {', '.join(names)}")
    return _import(_owner(name))


def _describe(entry: EntryPoint) -> ShapeInfo:
    try:
        if _owner(entry.name) is not entry:
            raise PluginError(
                f"the package {_package(entry)} registers {entry.name!r}, which is built in; "
                "it is ignored until it takes another name"
            )
        function = _import(entry)
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except ValueError as error:
        return ShapeInfo(entry.name, _package(entry), problem=str(error))
    defaults = {p.name: None if p.default is p.empty else p.default for p in parameters}
    summary = (inspect.getdoc(function) or "").partition("\n")[0]
    return ShapeInfo(entry.name, _package(entry), defaults, summary)


def describe_shapes() -> list[ShapeInfo]:
    """Import every registered shape and describe it, or what is wrong with it."""
    return [_describe(entry) for name in available_shapes() for entry in _registrations()[name]]
