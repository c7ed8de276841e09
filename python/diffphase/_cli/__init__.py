"""The `diffphase` command."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._files.record import package_version
from . import calibrate, demo, shapes, simulate, tie, wfs
from .console import Console
from .parsing import Parser, UsageError

_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


def build_parser() -> Parser:
    """The parser of every command."""
    parser = Parser(prog="diffphase", description="Phase maps from intensity images.")
    parser.add_argument("--version", action="version", version=f"diffphase {package_version()}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for module in (demo, shapes, tie, simulate, wfs, calibrate):
        summary = (module.__doc__ or "").partition(": ")[2].rstrip(".\n")
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=summary, description=f"{name}: {summary}.")
        module.add_arguments(command)
        command.add_argument("-q", "--quiet", action="store_true", help="only warnings and errors")
        command.set_defaults(run=module.run)
    return parser


@contextmanager
def _terminating_cleanly() -> Iterator[None]:
    """Treats a batch system's SIGTERM like Ctrl-C, so that no scratch file is left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status."""
    console = Console()
    try:
        parser = build_parser()
        options = parser.parse_words(sys.argv[1:] if arguments is None else arguments)
        if options.command is None:
            parser.print_help(sys.stderr)
            return _MISUSED
        console.quiet = options.quiet
        with _terminating_cleanly(), console.catching_warnings():
            options.run(options, console)
    except UsageError as error:
        console.error(str(error))
        return _MISUSED
    except KeyboardInterrupt:
        console.error("interrupted; no unfinished output was kept")
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except (ValueError, TypeError, OSError, MemoryError) as error:
        console.error(str(error) or "there is not enough memory")
        return _FAILED
    return 0
