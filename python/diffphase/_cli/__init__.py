"""The `diffphase` command."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .._files.record import package_version
from . import calibrate, curvature, demo, matrices, shapes, simulate, tie, wfs
from .console import Console
from .destinations import wants_fields
from .fields import run_fields
from .parsing import Parser, UsageError

_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130
_STOPS = (
    signal.SIGTERM,
    signal.SIGHUP,
    signal.SIGQUIT,
    signal.SIGXCPU,
    signal.SIGUSR1,
    signal.SIGUSR2,
)


def build_parser() -> Parser:
    """The parser of every command."""
    parser = Parser(prog="diffphase", description="Phase maps from intensity images.")
    parser.add_argument("--version", action="version", version=f"diffphase {package_version()}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for module in (demo, shapes, tie, simulate, wfs, calibrate, matrices, curvature):
        summary = (module.__doc__ or "").partition(": ")[2].rstrip(".\n")
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=summary, description=f"{name}: {summary}.")
        module.add_arguments(command)
        command.add_argument("-q", "--quiet", action="store_true", help="only warnings and errors")
        command.set_defaults(run=module.run, usage=command.usage_facts())
    return parser


@contextmanager
def _terminating_cleanly() -> Iterator[None]:
    """Treats a batch system's signals and a closed terminal like Ctrl-C, which tidies up."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # A signal that is ignored, as under nohup, stays so.
    numbers = [
        number for number in _STOPS if signal.getsignal(number) not in (signal.SIG_IGN, None)
    ]

    def stop(*_: object) -> None:
        for number in numbers:  # A shell repeats its SIGHUP, which must not cut the tidying short.
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _run(options: argparse.Namespace, console: Console) -> None:
    if wants_fields(options):
        run_fields(options, console)
        return
    if isinstance(getattr(options, "output", None), str):
        options.output = Path(options.output)
    options.run(options, console)


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status."""
    console = Console()
    try:
        parser = build_parser()
        options = parser.parse_words(sys.argv[1:] if arguments is None else arguments)
        if options.command is None:
            parser.print_help(sys.stderr)
            return _MISUSED
        console.quiet, console.flags = options.quiet, options.usage.flags
        with _terminating_cleanly(), console.catching_warnings():
            _run(options, console)
    except UsageError as error:
        console.error(str(error))
        return _MISUSED
    except KeyboardInterrupt:
        console.error(f"interrupted; {console.kept or 'no unfinished output was kept'}")
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except (ValueError, TypeError, OSError, MemoryError) as error:
        console.error(
            "; ".join(filter(None, [str(error) or "there is not enough memory", console.kept]))
        )
        return _FAILED
    return 0
