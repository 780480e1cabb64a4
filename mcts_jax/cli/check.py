"""The `check` command."""

import argparse

from mcts_jax.checking.report import check_device


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It takes a few minutes, and exits with 1 if a check fails."


def run(options: argparse.Namespace) -> int:
    report = check_device()
    print(report)
    return 0 if report.has_passed else 1
