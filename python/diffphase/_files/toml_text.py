"""TOML as editors on any system save it, and messages for keys that are misspelt."""

import codecs
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .limits import MAX_TEXT_BYTES

# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_HINTS = (
    ("[\u201c\u201d\u201e\u2018\u2019]", "use straight quotes"),
    ("[\u2212\u2013]", "use a plain minus sign"),
    (r'".*\\', "write a path with / or in 'single quotes'"),
    (r"=\s*-?\d+,\d", "the decimal mark is a point, and a list needs [brackets]"),
    (r"=\s*(True|False|TRUE|FALSE)", "write true and false in lower case"),
    (r"=\s*-?\.\d", "write 0.5, not .5"),
    (r"=\s*\(", "a list needs [square brackets]"),
    (r"=\s*([\d.]+\s*)?[^\W\d]|=\s*\d+\s*/", 'words, fractions and lengths need "quotes"'),
)


def _decode(content: bytes) -> str:
    for marks, encoding in _MARKS:
        if content.startswith(marks):
            return content.decode(encoding)
    if b"\0" in content[:2]:  # UTF-16 without a mark
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # A wrong guess can only touch a comment, or give a unit or file name that is not found.
        return content.decode("cp1252", errors="replace")


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    import tomllib

    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as stream:
        content = stream.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise ValueError(f"it is past the limit of {MAX_TEXT_BYTES >> 20} MiB for a TOML file")
    text = re.sub(r"\r*\n|\r", "\n", _decode(content)).rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("it is not a text file")
    # Spaces pasted from a web page; inside quotes they may be part of a file's name.
    text = re.sub(
        r"""("[^"\n]*"|'[^'\n]*')|[\u00a0\u202f\u200b\ufeff]""", lambda m: m[1] or " ", text
    )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()[:100]
        hint = next((f"; {hint}" for sign, hint in _HINTS if re.search(sign, line)), "")
        raise ValueError(f"it is not valid TOML: {error} in `{line}`{hint}") from None


def check_keys(
    table: Collection[str], known: Collection[str], name: str = "", top: Collection[str] = ()
) -> None:
    """Names the first key of the table `name` that is not `known`, and what was probably meant."""
    import difflib

    for key in table:
        if key in known:
            continue
        close = difflib.get_close_matches(key.strip().lower(), known, n=1)
        if key in top:
            cure = "move it above the first [table]"
        elif close:
            cure = f"did you mean {close[0]!r}?"
        else:
            cure = f"the keys are {', '.join(known) or 'none'}"
        raise ValueError(f"unknown key {key!r}{f' in [{name}]' if name else ''}; {cure}")
