"""Rewords the library's messages for the command line: `method='ctf'` becomes `--method ctf`."""

import re
from collections.abc import Mapping, Sequence

_VALUE = r"""'[^']*'|"[^"]*"|\([^)]*\)|[-+]?\w+(?:\.\w+)?"""
# Neither a part of a file's name, nor a key that is quoted from a file, nor a flag already.
_KEYWORD = re.compile(
    rf"""(?<![\w./'"{{-])(?P<tick>`?)(?P<name>[a-z]\w*)(?:=(?P<value>{_VALUE})?)?(?P=tick)"""
    r"(?![\w/-]|\.\w|::| = )"
)
_SUBJECT = re.compile(r"(^|: |; )(?P<name>[a-z]+) (?=must|marks|needs|has shape|is the|lets|holds)")


def in_flags(text: str, flags: Mapping[str, Sequence[str]]) -> str:
    """`flags` has the spellings of each keyword's flag, the negative one last."""

    def flag(match: re.Match[str]) -> str:
        name, value = match["name"], match["value"]
        is_code = match["tick"] or "=" in match[0] or "_" in name
        if not is_code or not flags.get(name):
            return match[0]
        spelling = flags[name][0]
        if value == "False":
            negative = flags[name][-1]
            return negative if negative.startswith("--no-") else f"no {spelling}"
        if value in (None, "True"):
            return spelling
        return f"{spelling} {'none' if value == 'None' else value.strip(chr(34) + chr(39))}"

    def subject(match: re.Match[str]) -> str:
        return f"{match[1]}{flags[match['name']][0]} " if flags.get(match["name"]) else match[0]

    return _SUBJECT.sub(subject, _KEYWORD.sub(flag, text))
