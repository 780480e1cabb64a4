"""Solves boards: the same as `mcts-jax evaluate`."""

import sys

from mcts_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
