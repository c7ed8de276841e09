"""diffphase shapes: list the masks' shapes, plugins included."""

import argparse

from .._shapes.registry import describe_shapes
from .console import Console


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "A sensor.toml names a shape and sets its parameters under [shape]."


def run(options: argparse.Namespace, console: Console) -> None:
    rows = [("shape", "parameters", "package", "")]
    for info in describe_shapes():
        parameters = ", ".join(f"{name}={value!r}" for name, value in info.parameters.items())
        rows.append(
            (info.name, parameters, info.package, "UNUSABLE" if info.problem else info.summary)
        )
        if info.problem:
            console.warn(info.problem)
    widths = [max(len(row[column]) for row in rows) for column in range(4)]
    for row in rows:
        console.say("  ".join(map(str.ljust, row, widths)).rstrip())
