"""Values that TOML lacks: arrays, complex numbers and None."""

import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._atomic import shortened
from .collection import open_sources
from .limits import DEFAULT_MAX_BYTES
from .metadata import Metadata
from .names import find_sources
from .readers import naming
from .readers.npy import recorded, stored_array
from .stack import ReadOptions
from .wavefronts import radians_per_value

_LARGEST_INLINE_ARRAY = 64


class Encoder:
    """Turns values into TOML's, and collects the new side files of the large arrays."""

    def __init__(self, path: Path) -> None:
        # TOML is UTF-8, so it cannot spell a name in another encoding.
        self._stem = re.sub(r"[\ud800-\udfff\\]", "_", shortened(path.stem, 100))
        self._folder = path.parent
        self.side_files: dict[str, bytes] = {}

    def __call__(self, name: str, value: Any) -> Any:
        if isinstance(value, np.dtype):
            return value.name
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, str) and re.search(r"[\ud800-\udfff]", value):
            raise ValueError(f"cannot save {name} = {value!a}: a sensor file's text must be UTF-8")
        if isinstance(value, bool | int | float | str):
            return value
        if value is None:
            return {"none": True}
        if isinstance(value, complex):
            return {"real": value.real, "imag": value.imag}
        if isinstance(value, list | tuple):
            return [self(name, item) for item in value]
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"table": {key: self(name, item) for key, item in value.items()}}
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
            raise TypeError(
                f"cannot save {name}, a {type(value).__name__}: a sensor file holds numbers, "
                "text, lists and numeric arrays"
            )
        if value.size <= _LARGEST_INLINE_ARRAY and value.dtype in (float, int, bool):
            return {"array": value.tolist()}
        import hashlib

        buffer = io.BytesIO()
        np.save(buffer, np.ascontiguousarray(value), allow_pickle=False)
        # Named by content, so that a new file never takes the place of one still referred to.
        content = buffer.getvalue()
        digest = hashlib.sha256(content).hexdigest()
        for length in range(10, len(digest)):  # Longer, where the user has edited such a file.
            file = f"{self._stem}.{name}.{digest[:length]}.npy"
            if not (side := self._folder / file).exists():
                self.side_files[file] = content
                break
            if side.is_file() and side.read_bytes() == content:
                break
        return {"file": file}


class Decoder:
    """The inverse of `Encoder`. `paths` lists the files it has read."""

    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        self.paths = [path]

    def __call__(self, value: Any) -> Any:
        match value:
            case list():
                return tuple(map(self, value))
            case {"file": str(name), **rest} if not rest:
                return self.read(name)[0]
            case {"array": list(values), **rest} if not rest:
                return np.array(values)
            case {"real": int() | float() as real, "imag": int() | float() as imag, **rest} if (
                not rest
            ):
                return complex(real, imag)
            case {"none": True, **rest} if not rest:
                return None
            case {"table": dict(table), **rest} if not rest:
                return {key: self(item) for key, item in table.items()}
            case dict():
                raise ValueError(
                    f'{value} is not a value; write {{ file = "name" }}, {{ array = [...] }} or '
                    "{ real = 1, imag = 0 }"
                )
        return value

    def wavefront(self, value: Any, wavelength: float | None) -> Any:
        """Like a call, but in radians: a file may state another unit, and so may `unit`."""
        match value:
            case {"file": str(name), **rest} if set(rest) <= {"unit"}:
                values, metadata = self.read(name)
                metadata = replace(metadata, value_unit=str(rest.get("unit", metadata.value_unit)))
                factor = radians_per_value(metadata, wavelength)
                return values if factor == 1 else values * np.float64(factor)
        return self(value)

    def read(self, name: str) -> tuple[Array, Metadata]:
        """An NPY file of any shape, or an image in any format, named relative to the TOML file."""
        sources = find_sources(self._folder / Path(name.replace("\\", "/")).expanduser())
        path = sources[0].path
        self.paths += [source.path for source in sources]
        if len(sources) > 1 or path.suffix.lower() != ".npy":
            with open_sources(sources, ReadOptions()) as stack:
                self.paths += map(Path, sorted(stack.metadata.files))
                return stack.load(DEFAULT_MAX_BYTES), stack.metadata
        with naming(path), path.open("rb") as stream:
            array = stored_array(stream, path.stat().st_size, DEFAULT_MAX_BYTES)
            return array.in_memory(DEFAULT_MAX_BYTES).part(()).copy(), recorded(path)
