"""The meaning of an axis, from its name or its unit.

X, Y and Z are space, T is time, C a channel and S a pixel's colours. P is known to be something
else, such as a stage position or an angle. Q is unknown.
"""

_NAMES = {
    "X": "x col cols column columns width",
    "Y": "y row rows height",
    "Z": "z defocus focus plane planes slice slices depth distance zposition zpositions",
    "T": "t time times timepoint utc tai mjd jd",
    "C": "c ch channel channels wave awav wavelength lambda freq ener energy stokes",
    "S": "s rgb",
    "P": "p position positions scene tile theta angle rotation rotationangle tilt projection",
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names.split()}
_UNITS = {
    "T": "s ms us µs μs ns sec second seconds min minute minutes h hour hours d",
    "P": "deg degree degrees ° rad",
}
NOT_Z = {"T": "time", "C": "channels", "P": "positions or angles"}


def axis_letter(name: object, unit: object = "") -> str:
    """Return the letter for an axis called, say, `time`, `z_um` or `WAVE-TAB`."""
    text = str(name).strip().lower().replace("-", "_").replace(" ", "_")
    by_unit = (key for key, units in _UNITS.items() if str(unit).strip().lower() in units.split())
    by_name = _LETTERS.get(text.replace("_", "")) or _LETTERS.get(text.partition("_")[0])
    return by_name or next(by_unit, "Q")


def focus_axis(letters: str) -> int | None:
    """Return the axis that may hold a stack's planes: Z, or else the last unknown one."""
    axis = letters.find("Z") if "Z" in letters else letters.rfind("Q")
    return None if axis < 0 else axis
