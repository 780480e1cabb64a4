"""`mcts-jax`: reads the flags, runs a command, and turns a user's mistakes into one line."""

import argparse
import atexit
import gc
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mcts_jax import __version__
from mcts_jax._base.messages import UnusedOptionWarning, say

INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 500_000
_COMMANDS = {
    "evaluate": "Solve boards, replay moves, or play a match.",
    "train": "Train a network by self-play.",
    "check": "Test the main paths on this machine's device, and time them beside mctx.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    # Importing and tracing make many objects and little garbage, which is then slow to look for.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        options = _parser(arguments[:1]).parse_args(arguments)
        return _run(options)
    except KeyboardInterrupt:
        print("\ninterrupted", file=sys.stderr)
        return INTERRUPTED


def _parser(named: list[str]) -> argparse.ArgumentParser:
    """Only the command that is `named` is imported."""
    parser = argparse.ArgumentParser(prog="mcts-jax", description="Tree search in JAX.")
    version: Any = {"action": "version", "version": f"mcts-jax {__version__}"}
    parser.add_argument("--version", **version)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in named:
            _module(name).add_flags(command)
            _module("runtime").add_flags(command)
            command.add_argument("--version", **version)
    return parser


def _run(options: argparse.Namespace) -> int:
    show_other = warnings.showwarning

    def show(message: Any, *details: Any) -> None:
        if isinstance(message, UnusedOptionWarning):
            say(f"warning: {message.for_flag}", sys.stderr)
        else:
            show_other(message, *details)

    try:
        with warnings.catch_warnings(action="always", category=UnusedOptionWarning):
            warnings.showwarning = show  # type: ignore[assignment]
            _module("runtime").start(options)
            return _module(options.command).run(options)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        if options.traceback:
            raise
        print(f"error: {_printable(error)}", file=sys.stderr)
        return 1


def _module(name: str) -> Any:
    return importlib.import_module(f"mcts_jax.cli.{name}")


def _printable(text: object) -> str:
    """Text from a user's file must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
