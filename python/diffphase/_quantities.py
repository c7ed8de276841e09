"""Quantities as people type them: `550nm`, `0.3 µm`, `-2:1:2 micron`, `20keV`."""

import re
import unicodedata
from dataclasses import dataclass, replace
from decimal import Decimal, DecimalException

MAX_RANGE_LENGTH = 10_000
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\W\d]*)")
_DASHES = str.maketrans(dict.fromkeys("\u2212\u2010\u2013\u2014", "-"))


@dataclass(frozen=True)
class Dimension:
    """What is measured, and each of its units' size in the base unit."""

    name: str
    example: str
    units: dict[str, str]

    def factor(self, unit: str) -> Decimal | None:
        """The size of `unit`, or None if it is not one of ours."""
        word = _plain(unit).lower().replace("μ", "u").replace("meter", "metre").replace("_", "")
        size = self.units.get(word) or (len(word) > 3 and self.units.get(word.removesuffix("s")))
        return Decimal(size) if size else None


LENGTH = Dimension(
    "length",
    "2.5um (m, cm, mm, um, nm, pm or angstrom)",
    {"m": "1", "cm": "1e-2", "mm": "1e-3", "um": "1e-6", "nm": "1e-9", "pm": "1e-12"}
    | {"metre": "1", "centimetre": "1e-2", "millimetre": "1e-3", "micrometre": "1e-6"}
    | {"micron": "1e-6", "nanometre": "1e-9", "picometre": "1e-12"}
    | dict.fromkeys(["a", "å", "angstrom", "ångström"], "1e-10"),
)
STATED_LENGTH = replace(
    LENGTH,
    units=LENGTH.units
    | {"km": "1e3", "dm": "1e-1", "fm": "1e-15", "kilometre": "1e3", "decimetre": "1e-1"}
    | {"in": "0.0254", "inch": "0.0254", "inches": "0.0254", "thou": "2.54e-5", "ang": "1e-10"},
)
"""With the rarer units that formats allow."""
ENERGY = Dimension(
    "photon energy",
    "20keV (eV, keV or MeV)",
    {"ev": "1", "kev": "1e3", "mev": "1e6"} | {"electronvolt": "1", "kiloelectronvolt": "1e3"},
)
STATED_ENERGY = replace(
    ENERGY, units=ENERGY.units | dict.fromkeys(["j", "joule"], "6.241509074460763e18")
)
TIME = Dimension(
    "time",
    "2s (ms, s, min or h)",
    dict.fromkeys(["s", "sec", "second"], "1")
    | dict.fromkeys(["ms", "msec", "millisecond"], "1e-3")
    | dict.fromkeys(["us", "usec", "microsecond"], "1e-6")
    | dict.fromkeys(["ns", "nanosecond"], "1e-9")
    | dict.fromkeys(["min", "minute"], "60")
    | dict.fromkeys(["h", "hr", "hour"], "3600")
    | dict.fromkeys(["d", "day"], "86400"),
)
ANGLE = Dimension(
    "angle",
    "90deg (deg or rad)",
    dict.fromkeys(["deg", "degree", "°"], "1")
    | dict.fromkeys(["rad", "radian"], "57.29577951308232"),
)
VOLTAGE = Dimension("voltage", "300kV (V, kV or MV)", {"v": "1", "kv": "1e3", "mv": "1e6"})
BYTES = Dimension(
    "size",
    "8GB (kB, MB, GB, TB, MiB or GiB)",
    {"b": "1", "kb": "1e3", "mb": "1e6", "gb": "1e9", "tb": "1e12"}
    | {"kib": str(2**10), "mib": str(2**20), "gib": str(2**30), "tib": str(2**40)},
)


def _plain(text: str) -> str:
    """Without a word processor's dashes and spaces, and with one spelling of mu."""
    return unicodedata.normalize("NFKC", text).translate(_DASHES).strip()


def metres_per(unit: object) -> float | None:
    """The length of a unit named in a file's metadata; None for `pixel`, `deg` and the like."""
    factor = STATED_LENGTH.factor(str(unit))
    return None if factor is None else float(factor)


def split_multiple(unit: str) -> tuple[float, str]:
    """The factor and the unit in `10**-9 m`, `10^(-9) m`, `10-9 m` or `1e-9 m`, as in FITS."""
    power = re.match(r"(?:10(?:\*\*|\^|(?=[-+]))|1(?:\.0*)?[eE])\(?([-+]?\d{1,2})\)?[ *.]*", unit)
    return (10.0 ** int(power[1]), unit[power.end() :]) if power else (1.0, unit)


def _split(text: str, dimension: Dimension) -> tuple[Decimal, Decimal | None]:
    match = _QUANTITY.fullmatch(text.strip())
    if not match:
        hint = "; the decimal mark is a point" if re.search(r"\d,\d", text) else ""
        raise ValueError(f"{text!r} is not a {dimension.name} such as {dimension.example}{hint}")
    factor = dimension.factor(match[2])
    if match[2] and factor is None:
        raise ValueError(f"unknown unit {match[2]!r}: write it like {dimension.example}")
    return Decimal(match[1]), factor


def _scaled(
    text: str, dimension: Dimension, common: Decimal | None = None, whole: str = ""
) -> Decimal:
    number, factor = _split(text, dimension)
    factor = factor or common
    if factor is None and number != 0:
        where = f" in {whole!r}" if whole and whole != text else ""
        raise ValueError(f"{text!r}{where} has no unit: write it like {dimension.example}")
    if abs(number) > Decimal("1e30"):
        raise ValueError(f"{text!r} is too large for a {dimension.name}")
    return number * (factor or 1)


def parse_quantity(text: str, dimension: Dimension = LENGTH) -> float:
    """One value in the base unit (metres, eV, volts, bytes). Only 0 may go without a unit."""
    return float(_scaled(_plain(text), dimension))


def parse_lengths(text: str, dimension: Dimension = LENGTH) -> list[float]:
    """Metres from a list such as `-1um,0,500nm`, `-1,0,1um` or `-4:2:4um` (start:step:stop).

    A unit on the last value alone holds for all of them. Another `dimension` gives its base unit.
    """
    text = _plain(text).strip("[]()").strip()
    text = re.sub(r"\s*([,;:])\s*", r"\1", text).strip(",;")
    items = [item.split(":") for item in re.split(r"[,;]|\s+(?=[-+.\d])", text)]
    *others, last = [_split(part, dimension)[1] for item in items for part in item]
    common = None if any(others) else last
    lengths: list[Decimal] = []
    for item in items:
        # A range may carry its own trailing unit, as in -4:2:4um,10um.
        *leading, own = [_split(part, dimension)[1] for part in item]
        unit = common if any(leading) else own or common
        values = [_scaled(part, dimension, unit, text) for part in item]
        lengths += values if len(values) == 1 else _expand(values, ":".join(item))
    return [float(length) for length in lengths]


def _expand(values: list[Decimal], text: str) -> list[Decimal]:
    if len(values) != 3:
        raise ValueError(f"the range {text!r} must be start:step:stop, such as -4:2:4um")
    start, step, stop = values
    try:
        steps = (stop - start) / step
    except DecimalException:
        steps = Decimal(-1)
    if steps < 1 or abs(steps - round(steps)) > Decimal("0.01"):
        raise ValueError(
            f"the steps of {text!r} do not land on its end: a range is start:step:stop"
        )
    if steps >= MAX_RANGE_LENGTH:
        raise ValueError(f"the range {text!r} has more than {MAX_RANGE_LENGTH} values")
    return [start + index * step for index in range(round(steps) + 1)]


def handy_unit(metres: float) -> str:
    """The unit in which a length of this size reads best."""
    sizes = (("m", 1.0), ("mm", 1e-3), ("um", 1e-7), ("nm", 1e-11))
    return next((unit for unit, least in sizes if abs(metres) >= least), "pm")


def in_unit(metres: float, unit: str) -> float:
    """A length as a number of `unit`, free of the division's rounding noise."""
    return float(Decimal(repr(float(metres))) / Decimal(LENGTH.units[unit]))


def format_lengths(*metres: float) -> str:
    """Lengths for a message, in one unit: `-1, 0, 1 um`."""
    unit = handy_unit(max(abs(length) for length in metres) or 1e-6)
    return ", ".join(f"{in_unit(length, unit):.6g}" for length in metres) + f" {unit}"
