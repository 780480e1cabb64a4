"""Defaults that the commands' help states as well. It imports nothing, so help is quick."""

SECONDS = 1.0  # of search, for each state
MATCH_SIMULATIONS = 100
OPENING_MOVES = 2  # random ones, in a match
TREE_SEARCHES = (
    "mcts",
    "tabu-mcts",
    "uct",
    "gumbel",
    "policy-mcts",
    "pv-mcts",
    "mpv-mcts",
    "sarsa-uct",
    "sp-mcts",
)
BEAMS = ("beam", "rollout-beam")
SEQUENCE_SEARCHES = ("nrpa", "annealing")
WITHOUT_TREE = (*BEAMS, *SEQUENCE_SEARCHES)
METHODS = ("portfolio", *WITHOUT_TREE, *TREE_SEARCHES)
WITHOUT_NETWORK = ("mcts", "tabu-mcts", "uct", "sarsa-uct", "sp-mcts", "annealing")
PARALLEL_SCHEMES = ("relative-loss", "wu-uct", "tree", "tree-counts", "leaf", "root")
MOST_CPU_DEVICES = 16  # in training, each holds a copy of the replay
