"""Write docs/reference.md from the docstrings of the public names."""

import ast
import inspect
import itertools
import re
import textwrap
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import diffphase as dp

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
# Users get these from calls, and never build them.
RETURNED = (
    dp.Result,
    dp.Calibration,
    dp.CurvatureResult,
    dp.Diagnostic,
    dp.Gradient,
    dp.Images,
    dp.RateEstimate,
    dp.Registration,
    dp.ShapeReport,
)


def call(name: str, function: Callable[..., Any]) -> str:
    """Return the signature without its annotations."""
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return name + str(signature.replace(parameters=bare, return_annotation=signature.empty))


def prose(thing: object) -> str:
    """Return a docstring with its arguments as a list."""
    text, *arguments = re.split(r"\n(?:Args|Attributes):\n", inspect.getdoc(thing) or "")
    items = re.sub(r"^    (\w[\w, ]*):", r"- `\1`:", "".join(arguments), flags=re.MULTILINE)
    listed = re.sub(r"^ {8}", "  ", items, flags=re.MULTILINE)
    return f"{text}\n{listed}".strip().replace("*", r"\*")


def fields(kind: type) -> Iterator[tuple[str, str]]:
    """Yield each annotated field with the string that follows it, which Python does not keep."""
    (definition,) = ast.parse(inspect.getsource(kind)).body
    for node, after in itertools.pairwise([*definition.body, None]):
        if isinstance(node, ast.AnnAssign):
            yield node.target.id, after.value.value if isinstance(after, ast.Expr) else ""


def members(kind: type) -> Iterator[str]:
    """Yield an item for each public field, property and method. A Result's are listed once."""
    for owner in reversed(kind.__mro__):
        if not owner.__module__.startswith("diffphase") or (owner is dp.Result is not kind):
            continue
        entries = list(fields(owner))
        for name, member in vars(owner).items():
            if isinstance(member, property | cached_property):
                entries.append((name, prose(member)))
            elif inspect.isfunction(member) or isinstance(member, classmethod):
                shown = "self" if name == "__call__" else name
                entries.append((call(shown, getattr(owner, name)), prose(getattr(owner, name))))
        for name, text in entries:
            if not name.startswith("_"):
                yield f"- `{name}`" + (f": {' '.join(text.split())}" if text else "")


def entry(name: str, thing: Any) -> Iterator[str]:
    """Yield the paragraphs about one class or function."""
    yield f"### {name}"
    is_class = inspect.isclass(thing)
    if thing not in RETURNED and not (is_class and issubclass(thing, Exception)):
        signature = textwrap.fill(call(name, thing), 96, subsequent_indent="    ")
        yield textwrap.indent(signature, "    ")
    yield prose(thing)
    if is_class and (items := "\n".join(members(thing))):
        yield f"Members:\n\n{items}"


def page() -> str:
    """Return the whole page."""
    public = {name: getattr(dp, name) for name in sorted(dp.__all__, key=str.lower)}
    sections = {
        "diffphase": {n: v for n, v in public.items() if callable(v) and v not in RETURNED},
        "What they return": {kind.__name__: kind for kind in RETURNED},
        "diffphase.operators": {name: getattr(dp.operators, name) for name in dp.operators.__all__},
    }
    parts = ["# Reference", "`python scripts/reference.py` writes this page from the docstrings."]
    for title, things in sections.items():
        parts.append(f"## {title}")
        parts += (part for name, thing in things.items() for part in entry(name, thing))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
