"""What an argument says about itself: its unit and its mask. Every check of one starts here."""

from typing import Any

import numpy as np

from ._quantities import metres_per

_AS_GIVEN, _SI = "as given", "SI"
# The units to try for each argument, by its name. Any other argument is a plain number.
_NAMES = {
    ("m",): "z pixel_size wavelength wavelengths focus diameter focal_length offset "
    "source_distance spider_width gap thickness",
    ("m", ""): "regularization spacing",
    ("eV",): "energy",
    ("V", "eV"): "voltage",
    ("rad", ""): "phase phases modes reference start boundary_values spider_angle coefficients psi "
    "residuals",
    (_AS_GIVEN,): "images image picture intra extra frame frames dark flat saturation flux photons "
    "read_noise intensity intensities amplitude field values weights modulation_weights "
    "wavelength_weights resting responses stacks",
    (_SI,): "t at rate gradients",
}
_UNITS = {name: units for units, names in _NAMES.items() for name in names.split()}
_UNITS |= dict.fromkeys(["a shape", "its result"], _UNITS["psi"])
_WANTED = {
    "m": "a length",
    "eV": "a photon's energy",
    "V": "a voltage",
    "rad": "an angle (for a path, multiply by 2 pi / wavelength)",
    "": "a plain number",
}
_PLAIN = {float, int, bool, complex, np.ndarray, np.float64, np.float32, np.int64}


def bare(value: Any, name: str) -> Any:
    """Return `value` in the unit that the argument `name` takes, with no unit or mask attached.

    Astropy's and Pint's quantities are converted, in lists too. Masked values are refused.
    """
    if type(value) in _PLAIN:
        return value
    if isinstance(value, list | tuple):
        return _each(list(value), name)
    mask = getattr(value, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_ | bool) and np.any(mask):
        raise ValueError(f"{name} has masked values; fill them first, as with {name}.filled(0)")
    quantity = _as_quantity(value)
    if quantity is None:
        return _by_label(value, name)
    return bare(_convert(quantity, name), name)  # Pint's numbers may be masked.


def _each(items: list[Any], name: str) -> list[Any]:
    if set(map(type, items)) <= _PLAIN:
        return items
    if _UNITS.get(name) == (_AS_GIVEN,):
        units = {str(_unit(found)) for found in map(_as_quantity, items) if found is not None}
        if len(units) > 1:
            raise ValueError(f"{name} mixes the units {' and '.join(sorted(units))}; use one")
    return [bare(item, name) for item in items]


def _library(value: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def _unit(quantity: Any) -> Any:
    return quantity.units if "pint" in _library(quantity) else quantity.unit


def _as_quantity(value: Any) -> Any:
    """`value` as a quantity of Astropy or Pint; None if it has no unit."""
    library = _library(value)
    if "xarray" in library:
        value = getattr(value, "data", None)
        library = _library(value)
    if "pint" in library:
        return value if hasattr(value, "magnitude") else None
    if "astropy" not in library or getattr(value, "unit", None) is None:
        return None
    # A table's column and a CCDData have a unit too.
    return value if hasattr(value, "to_value") else np.asarray(value) << value.unit


def _convert(quantity: Any, name: str) -> Any:
    is_pint = "pint" in _library(quantity)
    units = _UNITS.get(name, ("",))
    for unit in units:
        if unit == _AS_GIVEN:
            return quantity.magnitude if is_pint else quantity.value
        if unit == _SI:
            return quantity.to_base_units().magnitude if is_pint else quantity.decompose().value
        if not is_pint and quantity.unit.is_equivalent(unit):
            return quantity.to_value(unit)
        # Pint takes an angle for a plain number.
        if is_pint and (quantity.is_compatible_with(unit) if unit else quantity.unitless):
            return quantity.m_as(unit)
    raise ValueError(f"{name} is in {_unit(quantity)}, but must be {_WANTED[units[0]]}")


def _by_label(value: Any, name: str) -> Any:
    """Converts an array that names its unit, as those of xarray, h5py and `read_images` do."""
    if _UNITS.get(name, (_AS_GIVEN,)) == (_AS_GIVEN,):
        return value
    label = getattr(value, "units", None) or getattr(value, "unit", None)
    label = getattr(value, "attrs", {}).get("units", label)
    if label is None or str(label) == "":
        return value
    from astropy import units

    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    text = {"radians": "rad", "degrees": "deg", "waves": "cycle"}.get(text.lower(), text)
    try:
        unit = metres * units.m if (metres := metres_per(text)) else units.Unit(text)
    except ValueError:
        raise ValueError(f"{name} is in the unknown unit {text!r}; pass plain numbers") from None
    return _convert(np.asarray(value) * unit, name)
