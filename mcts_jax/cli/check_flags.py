"""The flags of `check`, which has only those of every command."""

import argparse

SUMMARY = "Test the main paths on this machine's device, and time them beside mctx."
USAGE = "mcts-jax check"


def add_to(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It takes a few minutes, and exits with 1 if a check fails."
