"""Pick the command, and turn errors into messages and exit statuses."""

import argparse
import gc
import logging
import sys
from collections.abc import Sequence
from importlib import import_module

from vitalrates.cli import hardware, terminal
from vitalrates.cli.cache import disk_cache
from vitalrates.core.errors import VitalratesError
from vitalrates.core.version import __version__
from vitalrates.registry import TOOLS
from vitalrates.results.tables import printable

COMMANDS = {
    "fit": "fit a model to a file or a built-in example",
    "check": "show how a file is read, without fitting it",
    "simulate": "write a simulated data set",
    "study": "run a simulation study, built in or from a TOML or Python file",
    "summarise": "show the results in a study's folder",
    "replicate": "write one of a stored study's data sets",
    "plan": "find the sample size for a wanted precision or power, or the best design",
    "compare": "rank several models of one data set",
    "select": "choose among the terms of a formula",
    "examples": "list the built-in examples and studies",
    "doctor": "list the devices, and check their accuracy",
}


def _dispatch(arguments: Sequence[str]) -> int:
    commands = COMMANDS | {name: about for name, (_, about) in TOOLS.items()}
    parser = argparse.ArgumentParser(
        prog="vitalrates",
        usage="vitalrates COMMAND ...",
        description="Survival, development and exploitation rates of animal populations.",
        epilog="commands:\n"
        + "".join(f"  {name:<11}{about}\n" for name, about in commands.items())
        + "\nTry: vitalrates fit stages --example nematode",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"vitalrates {__version__}")
    parser.add_argument("command", choices=commands, metavar="COMMAND", help="each has --help")
    command = parser.parse_args(arguments[:1] or ["--help"]).command
    if command in TOOLS:
        return import_module("vitalrates.cli.tool").run(command, arguments[1:])
    return import_module(f"vitalrates.cli.{command}").run(arguments[1:])


def _status_of(arguments: Sequence[str]) -> int:
    terminal.advice = ""
    try:
        with hardware.scope:
            return _dispatch(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    except VitalratesError as error:
        message = str(error)
    except OSError as error:
        if error.filename is None:
            raise
        message = f"Cannot use {error.filename}: {error.strerror}."
    except KeyboardInterrupt:
        print(terminal.stopped(), file=sys.stderr)
        return terminal.INTERRUPTED
    print(f"error: {printable(message)}", file=sys.stderr)
    return 2


def main(arguments: Sequence[str] | None = None) -> int:
    """0 for a result, 1 for a failed fit, 2 for bad input or usage."""
    with terminal.forgiving_output() as out:
        status = _status_of(sys.argv[1:] if arguments is None else arguments)
        out.flush()
        if out.error is None or status > 1:
            return status
        if isinstance(out.error, BrokenPipeError):
            return 141
        print(f"error: Cannot print the results: {out.error.strerror}.", file=sys.stderr)
        return 2


def _show_progress(command: Sequence[str]) -> None:
    """All of it on a terminal. A log file gets only the steps of a slow fit."""
    is_terminal = bool(sys.stderr and sys.stderr.isatty())
    is_fit = list(command) in (["fit"], ["compare"], ["select"])
    logging.getLogger("vitalrates.search").setLevel(logging.INFO if is_fit else logging.WARNING)
    progress = logging.getLogger("vitalrates" if is_terminal else "vitalrates.search")
    progress.addHandler(logging.StreamHandler())
    if is_terminal:
        progress.setLevel(logging.INFO)


def script() -> int:
    """The entry point of a process of its own, which may therefore change JAX's settings."""
    terminal.leave_on_interrupt()
    gc.set_threshold(100_000)  # importing and tracing make many objects, and little garbage
    _show_progress(sys.argv[1:2])
    with disk_cache(), terminal.heartbeat():
        status = main()
    gc.freeze()  # or Python would search all those objects once more as it exits
    return status
