"""The record of how an output was made, which is stored with it as JSON."""

import json
from collections.abc import Mapping
from typing import Any

from .._version import __version__

RECORD_FORMAT = "diffphase-output"
RECORD_VERSION = 1
RECORD_ANNOTATION = "diffphase"
"""The namespace of the comment that holds it in OME-XML."""


def package_version() -> str:
    """The version of diffphase."""
    return __version__


def check_version(found: object, known: int) -> None:
    """Refuses a stored format that this release does not know."""
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise ValueError(f"its format version must be a whole number such as 1, not {found!r}")
    if found > known:
        raise ValueError(
            f"it has format version {found}, but this diffphase reads only up to version {known}: "
            "upgrade diffphase"
        )


def encode_record(contents: Mapping[str, Any]) -> str:
    """One line of ASCII, so that no file name can break out of a header."""
    head = {"format": RECORD_FORMAT, "version": RECORD_VERSION, "diffphase": package_version()}
    text = json.dumps(head | dict(contents), default=_plain)
    # FITS doubles quotes and ends continued cards with an ampersand.
    return text.replace("'", "\\u0027").replace("&", "\\u0026").replace("\x7f", "\\u007f")


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def decode_record(text: object) -> dict[str, Any]:
    """The record in `text`; empty if the text is someone else's."""
    try:
        record = json.loads(text) if isinstance(text, str | bytes) else None
    except (ValueError, RecursionError):
        return {}
    if not isinstance(record, dict) or record.get("format") != RECORD_FORMAT:
        return {}
    check_version(record.get("version"), RECORD_VERSION)
    return record
