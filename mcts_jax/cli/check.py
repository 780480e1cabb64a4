"""The `check` command."""

import argparse

from mcts_jax.checking.report import check_device


def run(options: argparse.Namespace) -> int:
    report = check_device()
    print(report)
    return 0 if report.has_passed else 1
