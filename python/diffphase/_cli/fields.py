"""Runs a command once for each field of view, where the output is a folder or has a `{name}`."""

import argparse
import glob
import os
import re
from collections import Counter
from pathlib import Path

from .._files.collection import distinct_sources
from .._files.micro_manager import is_named_so
from .._files.names import find_sources, images_in, natural_order
from .._files.readers import is_zarr
from .console import Console
from .inputs import reading_options
from .parsing import UsageError

_PLACEHOLDER = re.compile(r"\{(name)?\}")
_ENDINGS = re.compile(r"(\.ome)?\.(fits\.(gz|fz)|\w+)$", re.IGNORECASE)


def _is_folder(name: str) -> bool:
    return os.path.isdir(name) and not is_zarr(Path(name))


def wants_fields(options: argparse.Namespace) -> bool:
    """Whether `-o` asks for one output a field."""
    if not hasattr(options, "resume"):
        return False
    output = options.output
    is_folder = output.endswith("/") or (_is_folder(output) and not output.endswith(".zarr"))
    return is_folder or bool(_PLACEHOLDER.search(output))


def _fields(name: str, options: argparse.Namespace) -> list[str]:
    """Each file is a field, and so is each folder that holds one file a plane."""
    if not _is_folder(name):
        found = [] if os.path.exists(name) else natural_order(glob.glob(name))
        if found and all(map(_is_folder, found)):
            return found
    elif len(options.inputs) > 1:
        return [name]
    elif not (images := images_in(name)):
        inner = glob.glob(os.path.join(glob.escape(name), "*", ""))
        if folders := [os.path.dirname(folder) for folder in inner if images_in(folder)]:
            return natural_order(folders)
    elif all(is_named_so(Path(image)) for image in images):
        return [name]
    return list(map(str, find_sources(name)))


def _named_fields(options: argparse.Namespace) -> dict[str, str]:
    fields = [
        field for name in options.inputs for field in _fields(os.path.expanduser(name), options)
    ]
    files = [source for field in fields if not _is_folder(field) for source in find_sources(field)]
    parts = set(map(str, files)) - set(map(str, distinct_sources(files, reading_options(options))))
    fields = [field for field in dict.fromkeys(fields) if field not in parts]

    def names(field: str) -> list[str]:
        path = Path(os.path.abspath(field.replace("::", "_")))
        short = path.name if _is_folder(field) else _ENDINGS.sub("", path.name)
        return [short, path.name.replace(".", "_"), "_".join(path.parts[1:]).replace(".", "_")]

    # The shortest kind of name that tells the fields apart.
    for choice in zip(*map(names, fields), strict=True):
        if max(Counter(name.casefold() for name in choice).values()) == 1:
            return dict(zip(choice, fields, strict=True))
    raise ValueError("two of the fields have the same name; rename one")


def _for_field(pattern: str, name: str) -> Path:
    if _PLACEHOLDER.search(pattern):
        return Path(_PLACEHOLDER.sub(lambda _: name, pattern))
    return Path(pattern).with_stem(f"{Path(pattern).stem}-{name}")


def run_fields(options: argparse.Namespace, console: Console) -> None:
    """Runs the command on each field. One that fails does not stop the others."""
    pattern, is_table = options.output, getattr(options, "modes", None)
    if not _PLACEHOLDER.search(pattern):
        pattern = os.path.join(pattern, "{name}.csv" if is_table else "{name}.tif")
    fields, failed = _named_fields(options), []
    outputs = {name: _for_field(pattern, name) for name in fields}
    plots = {name: options.plot and _for_field(str(options.plot), name) for name in fields}
    inputs = {source.path.resolve() for field in fields.values() for source in find_sources(field)}
    for path in filter(None, (*outputs.values(), *plots.values())):
        if path.resolve() in inputs:
            raise ValueError(f"the output {path} would overwrite an input; choose another folder")
    for name, field in fields.items():
        own = {"inputs": [field], "output": outputs[name], "plot": plots[name]}
        try:
            for path in filter(None, (outputs[name], plots[name])):
                path.parent.mkdir(parents=True, exist_ok=True)
            with console.about(name):
                options.run(argparse.Namespace(**vars(options) | own), console)
        except (ValueError, OSError, MemoryError, UsageError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            console.error(f"{name}: {error}")
            failed.append(name)
    if failed:
        raise ValueError(f"{len(failed)} of {len(fields)} fields failed: {', '.join(failed[:100])}")
