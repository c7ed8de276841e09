"""Where `-o` and `--plot` lead, for one output or for one a field."""

import argparse
import os
import re
from pathlib import Path

from .._files.collection import open_sources
from .._files.names import Source
from .._files.readers import is_zarr
from .._files.stack import ReadOptions
from .._files.zarr_writer import stored_record
from .._plots import is_plot

_PLACEHOLDER = re.compile(r"\{(?:name)?\}")
_SIDE_ENDINGS = re.compile(r"(?<=.)(\.unfinished(\.json)?|\.json)$")  # of drafts and records


def is_folder(name: str) -> bool:
    """Whether it is a folder of files. A Zarr folder counts as one file."""
    return os.path.isdir(name) and not is_zarr(Path(name))


def wants_fields(options: argparse.Namespace) -> bool:
    """Whether `-o` asks for one output a field."""
    output = getattr(options, "output", None)
    if not hasattr(options, "resume") or not isinstance(output, str):
        return False
    # A shell completes the name of a Zarr output with a slash.
    names_zarr = Path(output).suffix.lower() == ".zarr" or is_zarr(Path(output))
    names_folder = (output.endswith("/") or os.path.isdir(output)) and not names_zarr
    return names_folder or bool(_PLACEHOLDER.search(output))


def _patterns(options: argparse.Namespace) -> tuple[str, str]:
    """The output's and the plot's name, with a placeholder for the field's if there are several."""
    output, plot = str(options.output or ""), str(getattr(options, "plot", None) or "")
    if wants_fields(options) and not _PLACEHOLDER.search(output):
        output = os.path.join(output, "{name}.csv" if vars(options).get("modes") else "{name}.tif")
    if wants_fields(options) and plot and not _PLACEHOLDER.search(plot):
        plot = str(Path(plot).with_stem(Path(plot).stem + "-{name}"))
    return output, plot


def field_destinations(options: argparse.Namespace, name: str) -> dict[str, Path | None]:
    """The options `output` and `plot` for one field."""
    paths = [text and Path(_PLACEHOLDER.sub(lambda _: name, text)) for text in _patterns(options)]
    return {"output": paths[0] or None, "plot": paths[1] or None}


def _fits(path: Path, pattern: str) -> bool:
    parts = _PLACEHOLDER.split(os.path.realpath(pattern))
    return bool(re.fullmatch("[^/]+".join(map(re.escape, parts)), os.path.realpath(path)))


def is_own_output(path: Path, options: argparse.Namespace) -> bool:
    """Whether an earlier run of this command wrote the file where this run would write."""
    output, plot = _patterns(options)
    owner = path.with_name(_SIDE_ENDINGS.sub("", path.name)) if path.suffix else path
    if owner != path:
        return _fits(owner, output)
    try:
        if path.suffix == Path(plot).suffix and _fits(path, plot):
            return is_plot(path)
        if path.suffix != Path(output).suffix or not _fits(path, output):
            return False
        if path.is_dir():
            return bool(stored_record(path).get("command") == options.command)
        with open_sources([Source(path)], ReadOptions(channel=0)) as stack:
            return bool(stack.metadata.record.get("command") == options.command)
    except (OSError, ValueError):
        return False
