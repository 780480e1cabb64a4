"""Defaults that the commands' help states as well. It imports nothing, so help is quick."""

SECONDS = 1.0  # of search, for each state
MATCH_SIMULATIONS = 100
OPENING_MOVES = 2  # random ones, in a match
PARALLEL_SCHEMES = ("relative-loss", "wu-uct", "tree", "tree-counts", "leaf", "root")
MOST_CPU_DEVICES = 16  # in training, each holds a copy of the replay
