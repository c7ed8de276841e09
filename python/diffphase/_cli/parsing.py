"""Argument parsing with units, negative values and one-line errors."""

import argparse
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar

from .._files.names import numbered_alike
from .._quantities import ANGLE, ENERGY, LENGTH, VOLTAGE, Dimension, parse_lengths, parse_quantity

Value = TypeVar("Value")


class UsageError(Exception):
    """The command line is wrong."""


class Usage(NamedTuple):
    """What a command's options are, by their names in the namespace."""

    flags: dict[str, list[str]]
    """Each one's spellings."""
    files: list[str]
    """Those that name files to read."""


class Parser(argparse.ArgumentParser):
    """Raises `UsageError`, and accepts `--z -1um,0` and `--wavelength 500 nm`."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")

    def usage_facts(self) -> Usage:
        """An option names a file if its help says so."""
        named = [action for action in self._actions if action.option_strings]
        flags = {one.dest: [flag for flag in one.option_strings if flag[1] == "-"] for one in named}
        files = [action.dest for action in named if "FILE" in str(action.metavar)]
        return Usage(flags, [name for name in files if name not in ("output", "plot")])

    def parse_words(self, words: Sequence[str]) -> argparse.Namespace:
        options, rest = self.parse_known_args(_join_values(words))
        if hasattr(options, "inputs") and not any(word.startswith("-") for word in rest):
            options.inputs += rest  # Files may come after the options too.
            _refuse_unquoted_pattern(words, options.inputs)
        elif rest:
            command = " ".join(filter(None, [self.prog, getattr(options, "command", None)]))
            raise UsageError(f"unrecognised arguments: {' '.join(rest)} (see {command} --help)")
        return options


def _refuse_unquoted_pattern(words: Sequence[str], inputs: Sequence[str]) -> None:
    """Of `--flat flat_*.tif`, the shell makes one flat and further inputs."""
    for flag, name, following in zip(words, words[1:], words[2:], strict=False):
        spilled = following != name and numbered_alike([name, following])
        if flag in ("--dark", "--flat", "--flat-after") and spilled and not numbered_alike(inputs):
            raise UsageError(
                f"{flag} takes one name, so {following} would be an input; put the pattern in "
                f"quotes, as in {flag} '{flag[2:6]}_*.tif'"
            )


def _is_unit(word: str) -> bool:
    unit = re.split(r"[,;:]", word)[0]
    return any(dimension.factor(unit) for dimension in (LENGTH, ENERGY, VOLTAGE, ANGLE))


def _join_values(words: Sequence[str]) -> list[str]:
    """Rejoins what the shell split, and ties a negative value to its option with `=`."""
    joined: list[str] = []
    for place, word in enumerate(words):
        if word == "--":
            return joined + list(words[place:])
        last = joined[-1] if joined else ""
        is_number = re.match(r"[-+\u2212]?\.?\d", word) is not None
        if is_number and re.fullmatch(r"--[a-z-]+", last) and (word[0] == "-" or _is_value(word)):
            joined[-1] = f"{last}={word}"
        elif re.match(r"--[a-z-]+=[-+\u2212]?\.?\d", last) and (
            (last[-1] in "0123456789." and _is_unit(word))
            or (is_number and last.endswith(","))
            or (is_number and last.startswith("--z=") and _is_value(word))
        ):
            joined[-1] = f"{last} {word}"
        else:
            joined.append(word)
    return joined


def _is_value(word: str) -> bool:
    """Whether a word that begins like a number is one, as opposed to a file such as 01.tif."""
    return not re.search(r"[/\\*]|\.[a-zA-Z]", word) and not os.path.exists(word)


def explained(parse: Callable[[str], Value]) -> Callable[[str], Value]:
    """An argparse type that keeps the parser's own message."""

    def convert(text: str) -> Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def positive(dimension: Dimension) -> Callable[[str], float]:
    """A quantity above zero, with its unit."""

    def parse(text: str) -> float:
        if (value := parse_quantity(text, dimension)) <= 0:
            raise ValueError(f"the {dimension.name} must be above zero, not {text}")
        return value

    return explained(parse)


def or_words(parse: Callable[[str], Any], **words: Any) -> Callable[[str], Any]:
    """A value, or one of a few words such as `auto`."""
    return explained(lambda text: words[text.lower()] if text.lower() in words else parse(text))


@explained
def number(text: str) -> float:
    """A finite number."""
    try:
        value = float(text.replace("\u2212", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not a plain number such as 1.5")
    return value


@explained
def whole_number(text: str) -> int:
    """0, 1, 2 and so on."""
    if not text.isdecimal():
        raise ValueError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


@explained
def pixel_size(text: str) -> tuple[float, float]:
    """One length, or `dy,dx`."""
    sizes = parse_lengths(text)
    if len(sizes) > 2 or min(sizes) <= 0 or re.fullmatch(r"\d+,\d+\s*[^\W\d]+", text.strip()):
        raise ValueError(
            f"{text!r} is not one length above zero such as 6.5um, or two such as 0.2um,0.3um "
            "(dy,dx); the decimal mark is a point"
        )
    return sizes[0], sizes[-1]


@explained
def crop(text: str) -> tuple[tuple[int, int], tuple[int, int]]:
    """`row0:row1,column0:column1`."""
    if not (match := re.fullmatch(r"(\d+):(\d+),(\d+):(\d+)", text.replace(" ", ""))):
        raise ValueError(f"{text!r} is not ROW0:ROW1,COLUMN0:COLUMN1, such as 100:612,0:512")
    return (int(match[1]), int(match[2])), (int(match[3]), int(match[4]))
