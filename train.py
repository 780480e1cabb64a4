"""Trains a network by self-play: the same as `mcts-jax train`."""

import sys

from mcts_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
