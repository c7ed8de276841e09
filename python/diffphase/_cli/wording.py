"""Rewords the library's messages for the command line: `method='ctf'` becomes `--method ctf`."""

import re
from collections.abc import Mapping, Sequence

_VALUE = r"""'[^']*'|"[^"]*"|\([^)]*\)|[-+]?\w+(?:\.\w+)?"""
# Neither a part of a file's name, nor a key that is quoted from a file, nor a flag already.
_KEYWORD = re.compile(
    rf"""(?<![\w./'"{{-])(?P<tick>`?)(?P<name>[a-z]\w*)(?:=(?P<value>{_VALUE})?)?(?P=tick)"""
    r"(?![\w/-]|\.\w|::| = )"
)
# A keyword that is also a plain word is known by its place in the sentence.
_PLACES = (
    r"(^|: |; )(?P<name>[a-z]+)(?= (must|marks|needs|has shape|is the|lets|holds))",
    r"(\bleave out )(?P<name>[a-z]+)(?=$|[,;])",
    r"(\bgive )(?P<name>[a-z]+)(?= \(| a )",
)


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

    def word(match: re.Match[str]) -> str:
        return match[1] + flags[match["name"]][0] if flags.get(match["name"]) else match[0]

    text = _KEYWORD.sub(flag, text)
    for place in _PLACES:
        text = re.sub(place, word, text)
    return text
