"""From what the user typed to a list of files, in the order that a person would count them."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .micro_manager import is_named_so
from .packed import PACKED_SUFFIXES
from .readers import IMAGE_SUFFIXES, is_zarr

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, slots=True)
class Source:
    """A file, and the array in it if it was written as `FILE::NAME`."""

    path: Path
    dataset: str | None = None

    def __str__(self) -> str:
        return f"{self.path}::{self.dataset}" if self.dataset else str(self.path)


def natural_order(names: Sequence[str]) -> list[str]:
    """Sorted by the numbers in them: z2 before z10, and z-5 before z0.

    A dash is a minus sign after a separator, or where only some of the names have it.
    """
    dashes = {len(re.findall(r"-\d", name)) for name in names}
    sign = r"[-+]?" if len(dashes) > 1 else r"(?:(?<=[_= ])-)?"
    number = re.compile(rf"({sign}\d+(?:\.\d+)?)")

    def key(name: str) -> tuple[list[str | float], str]:
        parts = number.split(name.casefold())
        return [float(part) if place % 2 else part for place, part in enumerate(parts)], name

    return sorted(names, key=key)


def numbered_alike(names: Sequence[str]) -> bool:
    """Whether the names differ only in their numbers."""
    return len({re.sub(r"[-+]?\d+(\.\d+)?", "0", name) for name in names}) == 1


def undo_shell_order(names: Sequence[str]) -> list[str]:
    """Natural order for numbered names that a shell has sorted as text; else the order given."""
    # Most locales sort without regard to punctuation.
    by_locale = sorted(names, key=lambda name: re.sub(r"[\W_]", "", name.casefold()))
    if len(names) > 2 and numbered_alike(names) and list(names) in (sorted(names), by_locale):
        return natural_order(names)
    return list(names)


def images_in(folder: str) -> list[str]:
    """The image files that lie directly in a folder, but no packed copy of another."""
    found = glob.glob(os.path.join(glob.escape(folder), "*"))
    copies = {path + packing for path in found for packing in PACKED_SUFFIXES}
    return [path for path in found if path.lower().endswith(IMAGE_SUFFIXES) and path not in copies]


def _matches(name: str) -> list[str]:
    if os.path.isdir(name) and not is_zarr(Path(name)):
        # Version 2 of NDTiff has a folder for each resolution, Micro-Manager for each position.
        found = images_in(name) or images_in(os.path.join(name, "Full resolution"))
        found = found or [
            path
            for path in glob.glob(os.path.join(glob.escape(name), "*", "img_*"))
            if is_named_so(Path(path))
        ]
        if not found:
            raise FileNotFoundError(f"the folder {name} holds no image files")
    elif os.path.exists(name) or not re.search(r"[*?[]", name):
        return [name]
    else:
        # *.tif finds .TIF too.
        stem, ending = os.path.splitext(name)
        if ending[1:].isalnum():
            ending = "." + "".join(f"[{char.lower()}{char.upper()}]" for char in ending[1:])
        folder, pattern = os.path.split(stem + ending)
        folder = glob.escape(folder) if os.path.isdir(folder) else folder
        if not (found := glob.glob(os.path.join(folder, pattern))):
            raise FileNotFoundError(f"no file matches {name}")
        if all(map(os.path.isdir, found)):
            return [path for each in natural_order(found) for path in _matches(each)]
    return natural_order(found)


def find_sources(names: PathLike | Sequence[PathLike]) -> list[Source]:
    """The files that paths, folders and patterns stand for. Listed files keep their order."""
    sources = []
    for name in [names] if isinstance(names, str | os.PathLike) else names:
        text, dataset = os.path.expanduser(name), ""
        if "::" in text and not os.path.exists(text):
            text, _, dataset = text.rpartition("::")
        sources += [Source(Path(path), dataset or None) for path in _matches(text)]
    if not sources:
        raise ValueError("no files were given")
    for source in sources:
        if not source.path.exists():
            raise FileNotFoundError(f"cannot read {source.path}: there is no such file")
    return sources
