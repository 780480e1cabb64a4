"""`mcts-jax`: reads the flags, runs a command, and turns a user's mistakes into one line."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from mcts_jax import __version__
from mcts_jax.cli import check_flags, evaluate_flags, runtime, train_flags

INTERRUPTED = 130
_COMMANDS = {"evaluate": evaluate_flags, "train": train_flags, "check": check_flags}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="mcts-jax", description="Tree search in JAX.")
    _add_version(parser)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, flags in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=flags.SUMMARY,
            description=flags.SUMMARY,
            usage=flags.USAGE,
            allow_abbrev=False,
        )
        flags.add_to(command)
        runtime.add_flags(command)
        _add_version(command)
    options = parser.parse_args(arguments)
    try:
        runtime.start(options)
        return importlib.import_module(f"mcts_jax.cli.{options.command}").run(options)
    except KeyboardInterrupt:
        print("\ninterrupted", file=sys.stderr)
        return INTERRUPTED
    except (ValueError, OSError, ImportError, MemoryError) as error:
        if options.traceback:
            raise
        print(f"error: {printable(error)}", file=sys.stderr)
        return 1


def _add_version(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--version", action="version", version=f"mcts-jax {__version__}")


def printable(text: object) -> str:
    """Text from a user's file must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
