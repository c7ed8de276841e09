"""A shape function with its parameters."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, numeric
from .._checks import require_memory
from .._errors import PluginError
from .._grid import Grid, checked_grid
from .registry import ShapeFunction, load_shape


class Shape:
    """The function Psi(xi) of a Fourier-plane mask exp(i Psi), in radians.

    `source` is a registered name, a function `f(xi, **parameters)`, or an array of Psi's values
    in the order of `fftfreq`. A positive imaginary part absorbs, and an infinite one blocks.
    """

    def __init__(self, source: str | ShapeFunction | ArrayLike, /, **parameters: Any) -> None:
        self.name = source if isinstance(source, str) else None
        self.parameters = parameters
        self._source: ShapeFunction | Array
        if isinstance(source, str):
            self._source = load_shape(source)
        elif callable(source):
            self._source = source
        else:
            self._source = numeric(source, "a shape", allow_complex=True).copy()
            if parameters or self._source.ndim == 0:
                raise TypeError("a shape is a name or a function with parameters, or just an array")
        self._check_parameters()

    @classmethod
    def from_transmission(cls, source: ShapeFunction | ArrayLike, /, **parameters: Any) -> Shape:
        """Return the shape of a mask given by its complex transmission, with 0 where it blocks."""
        if callable(source):
            return cls(partial(_shape_of_function, source), **parameters)
        return cls(_shape_of(numeric(source, "a transmission", allow_complex=True)), **parameters)

    def evaluate(self, grid: Grid, apex: str = "pixel") -> Array:
        """Return Psi at the grid's frequencies: float64, or complex128 if it absorbs."""
        require_memory(48 * checked_grid(grid).size, f"a grid of shape {grid.shape}")
        return self(grid.frequencies(apex))

    def __call__(self, xi: tuple[Array, ...]) -> Array:
        """Return Psi at frequencies given as one broadcastable array for each axis."""
        shape = np.broadcast_shapes(*(np.shape(axis) for axis in xi))
        if callable(self._source):
            values = self._call(self._source, tuple(np.array(axis, dtype=float) for axis in xi))
        elif (values := self._source).shape != shape:
            raise ValueError(f"the mask array has shape {values.shape}, but the grid has {shape}")
        try:
            psi = np.array(np.broadcast_to(values, shape), np.result_type(values, float), order="C")
        except ValueError:
            raise PluginError(
                f"{self!r} returned shape {values.shape}, which does not broadcast to {shape}"
            ) from None
        if psi.dtype.kind == "c":
            psi[psi.imag == np.inf] = complex(0, np.inf)  # 1j * inf has a NaN for its real part.
            psi = psi if psi.imag.any() else psi.real.copy()
        if not (np.isfinite(psi) | (psi.imag == np.inf)).all():
            raise ValueError(
                f"{self!r} is NaN or infinite at some frequencies; check its parameters, "
                "give it a value at xi = 0, and block light with np.where(..., 1j * np.inf, 0)"
            )
        return psi

    def _call(self, function: ShapeFunction, xi: tuple[Array, ...]) -> Array:
        try:
            with np.errstate(all="ignore"):
                return numeric(function(xi, **self.parameters), "its result", allow_complex=True)
        except MemoryError:
            raise
        except Exception as error:
            raise PluginError(f"{self!r} failed: {type(error).__name__}: {error}") from error

    def _check_parameters(self) -> None:
        if not callable(self._source):
            return
        try:
            signature = inspect.signature(self._source)
        except ValueError:
            return  # Some compiled functions do not tell.
        try:
            signature.bind((), **self.parameters)
        except TypeError as error:
            known = ", ".join(list(signature.parameters)[1:]) or "none"
            raise TypeError(f"{self!r}: {error}; its parameters after xi are: {known}") from None

    def __repr__(self) -> str:
        unnamed = "<array>" if is_sampled(self) else getattr(self._source, "__name__", "<function>")
        arguments = [repr(self.name) if self.name else unnamed]
        arguments += [f"{key}={value!r}" for key, value in self.parameters.items()]
        return f"Shape({', '.join(arguments)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Shape, self.name or self._source, **self.parameters), ()


ShapeLike: TypeAlias = Shape | str | ShapeFunction | Array


def as_shape(shape: ShapeLike) -> Shape:
    """Return `shape`, wrapped if it is a bare name, function or array."""
    return shape if isinstance(shape, Shape) else Shape(shape)


def is_sampled(shape: Shape) -> bool:
    """Tell whether the shape is an array rather than a function."""
    return not callable(shape._source)


def all_parameters(shape: Shape) -> dict[str, Any]:
    """Return the parameters, defaults included."""
    declared = _declared(shape).values()
    return {p.name: p.default for p in declared if p.default is not p.empty} | shape.parameters


def _declared(shape: Shape) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(shape._source).parameters if callable(shape._source) else {}
    except ValueError:
        return {}


def numeric_parameters(shape: Shape) -> dict[str, Array]:
    """Return the parameters, defaults included, that a derivative or a fit can vary.

    Those are real numbers and arrays of them, but no whole number that is declared as one.
    """
    declared, found = _declared(shape), {}
    for name, value in all_parameters(shape).items():
        known = declared.get(name)
        counts = known is not None and (
            type(known.default) is int or known.annotation in (int, "int")
        )
        with contextlib.suppress(ValueError):  # ragged lists
            if np.asarray(value).dtype.kind in ("f" if counts else "fiu"):
                found[name] = np.array(value, float)
    return found


def with_parameters(shape: Shape, values: Mapping[str, Array]) -> Shape:
    """Return the shape with other values for some of its numeric parameters."""
    plain = {
        name: value if isinstance(shape.parameters.get(name), np.ndarray) else value.tolist()
        for name, value in values.items()
    }
    return Shape(shape.name or shape._source, **shape.parameters | plain)


def transmission(psi: Array, phase_scale: float = 1.0, precision: type = complex) -> Array:
    """Return the mask exp(i Psi), with Psi's real part scaled as an optical path is."""
    mask: Array = np.empty(psi.shape, precision)
    angle = (phase_scale * psi.real).astype(mask.real.dtype, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        mask.real, mask.imag = np.cos(angle), np.sin(angle)
        if psi.dtype.kind == "c":
            mask *= np.exp(-psi.imag)
    if not np.isfinite(mask).all():
        raise ValueError(
            "the mask's gain overflows; an absorbing Psi has a positive imaginary part"
        )
    return mask


def _shape_of(mask: Array) -> Array:
    psi = np.angle(mask).astype(complex)
    with np.errstate(divide="ignore"):
        psi.imag = -np.log(np.abs(mask.astype(complex)))
    return psi


def _shape_of_function(function: ShapeFunction, xi: tuple[Array, ...], **parameters: Any) -> Array:
    return _shape_of(np.asarray(function(xi, **parameters)))
