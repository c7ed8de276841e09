"""A scan as the ESRF kept it before NXtomo: a folder with an EDF file a frame, and `NAME.info`."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._quantities import ENERGY
from .flats import ScanFlats
from .limits import MAX_TEXT_BYTES
from .metadata import Metadata, above_zero, length, measure, pixel_pair
from .stack import Stack

ROLES = {"dark": r"dark(HST|end)?\d*", "flat": r"refHST\d+|ref\d+_\d+"}


def stem_of(path: Path) -> str:
    """Empty unless it is an EDF file's name."""
    match = re.fullmatch(r"(.*)\.edf(\.\w+)?", path.name, re.IGNORECASE)
    return match[1] if match else ""


def read_info(folder: Path) -> tuple[frozenset[str], dict[str, float]]:
    """The folder's info file, and its numbers by their names in small letters."""
    named = folder / f"{folder.absolute().name}.info"
    found = [named] if named.is_file() else list(folder.glob("*.info"))
    if len(found) != 1 or found[0].stat().st_size > MAX_TEXT_BYTES:
        return frozenset(), {}
    pairs = re.findall(r"(\w+) *=[ \t]*([-+]?\d+\.?\d*)\s", found[0].read_text("latin-1") + "\n")
    return frozenset({os.path.realpath(found[0])}), {k.lower(): float(v) for k, v in pairs}


def _number(stem: str) -> int | None:
    """A projection's own, or that of the projection before which a flat was taken."""
    match = re.search(r"\d+$", stem)
    return int(match[0]) if match else None


class EdfScan:
    """Takes the files and their headers by their numbers in a collection."""

    def __init__(self, paths: Mapping[int, Path], headers: Mapping[int, Stack | None]) -> None:
        self._stems = {n: stem_of(path) for n, path in paths.items()}
        self._headers = headers
        self._files, self._info = read_info(next(iter(paths.values())).parent)
        self._returns = 0

    @staticmethod
    def fits(paths: Mapping[int, Path], headers: Mapping[int, Stack | None]) -> bool:
        """Whether the files are single EDF frames from one folder."""
        single = all(stack is None or stack.count == 1 for stack in headers.values())
        folders = {path.parent for path in paths.values()}
        return single and len(folders) == 1 and all(map(stem_of, paths.values()))

    def _with_role(self, role: str) -> dict[int, str]:
        pattern = ROLES.get(role) or f"(?!({'|'.join(ROLES.values())})$).*"
        return {n: stem for n, stem in self._stems.items() if re.fullmatch(pattern, stem)}

    def _planned(self) -> float | None:
        return above_zero(self._info.get("tomo_n")) if self._info.get("scanrange") else None

    def without_repeats(self) -> dict[int, Stack | None]:
        """Without the darks and flats whose mean is there too, or the frames for alignment."""
        darks, flats = self._with_role("dark"), self._with_role("flat")
        dropped = {n for n, stem in darks.items() if stem.startswith("darkend")}
        dropped = dropped if len(dropped) < len(darks) else set()
        reduced = {_number(stem) for stem in flats.values() if "HST" in stem}
        dropped |= {n for n, s in flats.items() if "HST" not in s and _number(s) in reduced}
        projections, planned = self._with_role(""), self._planned() or np.inf
        returns = {n for n, stem in projections.items() if (_number(stem) or 0) >= planned}
        if len(returns) < len(projections):
            dropped, self._returns = dropped | returns, len(returns)
        self._stems = {n: stem for n, stem in self._stems.items() if n not in dropped}
        return {n: self._headers[n] for n in self._stems}

    def _places(self, role: str) -> list[int] | None:
        numbers = [_number(stem) for stem in self._with_role(role).values()]
        return None if None in numbers else [number or 0 for number in numbers]

    def _currents(self, role: str) -> list[float]:
        headers = (self._headers[n] for n in self._with_role(role))
        return [((h and h.metadata.monitor) or (np.nan,))[0] for h in headers]

    def described(self, stack: Stack, flats: Stack | None) -> Stack:
        """The projections with their geometry, their angles and the beam along the scan."""
        places, info = self._places(""), self._info
        if not places or len(places) != stack.count or (np.diff(places) <= 0).any():
            return stack
        distance = length(above_zero(info.get("distance")), "mm")
        stated = Metadata(
            pixel_pair(None, length(above_zero(info.get("pixelsize")), "um")),
            (distance,) if distance else None,
            z_is_defocus=True,
            energy=measure(above_zero(info.get("energy")), "keV", ENERGY),
        )
        metadata = replace(stack.metadata.completed(stated), files=self._files)
        if planned := self._planned():
            angles = tuple(place * info["scanrange"] / planned for place in places)
            stack, metadata = replace(stack, axes="P"), replace(metadata, angles=angles)
        if self._returns:
            metadata = metadata.noting(
                f"the {self._returns} frames past TOMO_N are for alignment, and are left out"
            )
        currents = np.array(self._currents(""))
        if has_monitor := np.isfinite(currents).any():
            known = np.isfinite(currents)
            currents = np.interp(places, np.array(places)[known], currents[known])
            metadata = replace(metadata, monitor=tuple(currents.tolist()))
        stack = replace(stack, metadata=metadata)
        if not flats or not (before := self._places("flat")):
            return stack
        own, nearest = np.array(self._currents("flat")), np.interp(before, places, currents)
        monitor = (np.where(np.isnan(own), nearest, own), currents) if has_monitor else None
        dark = stack.references.get("dark")
        along = ScanFlats(flats.read, np.subtract(before, 0.5), places, dark, monitor)
        return replace(stack, references={**stack.references, "flat": along.mean}, flat_at=along.at)
