"""How large the trees are, how many leaves are in flight, and how often each state is played."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mcts_jax import environment
from mcts_jax._base.platforms import expected_platform
from mcts_jax._base.pytree import ceil_div
from mcts_jax.environment import Environment
from mcts_jax.environment.instance import bytes_of_state, one_state
from mcts_jax.search.algorithm import Algorithm, for_several_games
from mcts_jax.search.allocation import game_capacity, tree_shapes
from mcts_jax.search.choices.evaluation import Rollouts
from mcts_jax.search.moves.guides import guide_of
from mcts_jax.search.trees.storage import held_bytes
from mcts_jax.search.trees.tiles import MOST_ROWS_A_TILE
from mcts_jax.solvers.protocol import (
    FEWER_SIMULATIONS,
    Pace,
    Stage,
    Workload,
    even_split,
    even_stages,
    require_memory,
    usual_steps,
)

# An early move's share of the time, beside an even one. Late rollouts are short, but a value costs
# the same throughout.
_EARLY_WEIGHT, _EARLY_WEIGHT_OF_VALUES = 2.0, 1.2
_FEWEST_ROUNDS = 8  # of a move; with fewer, the leaves of a round know too little of each other
_MOST_LEAVES = 64
_PLAYS, _SIMULATIONS_PER_PLAY = 32, 64  # of a state, if an early move of each can have so many
_MOST_STAGES, _SIMULATIONS_PER_STAGED_PLAY = 32, 4
_SIMULATIONS_WITHOUT_LOOK_AHEAD = 12  # of a staged play, since each then tries only one move
_MOST_SIMULATIONS = 1 << 22
# A late move may afford far more simulations than an early one. A small tree has room for them.
_LATE_SPEEDUP, _LATE_SPEEDUP_OF_VALUES, _SMALL_TREE = 8, 1.25, 128
_SIMULATIONS_PER_NODE = 8  # a full tree still gains from more simulations, but less and less
# What a simulation usually takes on a CPU core: for each byte of its node, and to evaluate it.
_BYTE_SECONDS, _NETWORK_SECONDS, _MOVE_SECONDS, _GUIDED_MOVE_SECONDS = 1e-8, 2e-5, 2e-7, 2e-6
_ROLLOUTS_OF_OVERHEAD = 256  # the fixed cost of a round of rollouts, counted in rollouts
_INSTANCE_COPIES = 4
_WITH_SCRATCH_SPACE = 1.3  # what a search takes, beside its trees alone


class TreeSize(NamedTuple):
    algorithm: Algorithm  # with its leaves
    capacity: int
    most_simulations: int  # of a move
    boards: int  # of a device
    plays: int
    stages: tuple[Stage, ...]


def size_trees(
    env: Environment, algorithm: Algorithm, leaves: int | None, workload: Workload
) -> TreeSize:
    if leaves is not None:
        algorithm = algorithm.with_leaves(leaves)
    if _plays_several_games(env, algorithm, workload):
        algorithm = for_several_games(algorithm)
    if workload.simulations is not None:
        return _by_simulations(env, algorithm, workload, workload.simulations)
    is_free = leaves is None and algorithm.parallelism.leaves == 1
    chooses_leaves = is_free and not algorithm.expands_in_descent
    pace = _pace_to_size_by(env, algorithm, workload)
    return _by_seconds(env, algorithm, workload, pace, chooses_leaves)


def early_weight(env: Environment, algorithm: Algorithm) -> float:
    if not environment.has_solutions(env):  # a late move can then lose what no other can win back
        return 1.0
    return _EARLY_WEIGHT if algorithm.commit == "solution" else _EARLY_WEIGHT_OF_VALUES


def search_bytes(env: Environment, algorithm: Algorithm, simulations: int) -> float:
    """What the search of one board needs."""
    capacity = game_capacity(env, algorithm, simulations, None)
    return capacity * _working_bytes(env, algorithm) + _instance_bytes(env)


def _by_simulations(
    env: Environment, algorithm: Algorithm, workload: Workload, simulations: int
) -> TreeSize:
    capacity = game_capacity(env, algorithm, simulations, None)
    needed = search_bytes(env, algorithm, simulations)
    require_memory(needed, workload.memory, "the tree of one board", FEWER_SIMULATIONS)
    most = min(2 * workload.lanes, workload.memory / 2 / needed)
    boards = even_split(ceil_div(workload.num_states, workload.devices), most)
    stages = _stages(algorithm, workload.stages or 1)
    return TreeSize(algorithm, capacity, simulations, boards, 1, stages)


def _pace_to_size_by(env: Environment, algorithm: Algorithm, workload: Workload) -> Pace:
    """The guess of the first pass, unless that pass has shown it to be too far off."""
    guess = _guessed_pace(env, algorithm, workload.short_seconds or 0.0)
    if (measured := workload.pace) is None:
        return guess
    ratio = (measured.work / measured.steps) / (guess.work / guess.steps)
    if ratio < 1 and isinstance(algorithm.evaluator, Rollouts) and measured.size is not None:
        # A small batch is slow for being small, so a smaller one would not mend it.
        sized: Any = measured.size.solver
        in_flight = measured.size.batch * sized.algorithm.parallelism.leaves
        ratio = min(ratio * (1 + _ROLLOUTS_OF_OVERHEAD / in_flight), 1)
    return guess if 1 / workload.tolerance <= ratio <= workload.tolerance else measured


def _guessed_pace(env: Environment, algorithm: Algorithm, seconds: float) -> Pace:
    evaluator, steps = algorithm.evaluator, usual_steps(env)
    evaluating = _NETWORK_SECONDS
    if isinstance(evaluator, Rollouts):
        evaluating = steps * (_MOVE_SECONDS if evaluator.guide is None else _GUIDED_MOVE_SECONDS)
    simulations = seconds / (_node_bytes(env, algorithm) * _BYTE_SECONDS + evaluating)
    return Pace(max(simulations, 1), overhead=0.0, work_per_simulation=1.0, steps=math.ceil(steps))


def _by_seconds(
    env: Environment, algorithm: Algorithm, workload: Workload, pace: Pace, chooses_leaves: bool
) -> TreeSize:
    """First the plays of each state, then the boards of a device, their leaves, and their nodes."""
    most_boards = max(min(workload.lanes, workload.memory / 8 // _instance_bytes(env)), 1)
    places = int(most_boards) * workload.devices
    # What an early move can have, for all boards of a device together.
    simulations = early_weight(env, algorithm) * pace.work / pace.steps / (algorithm.restarts + 1)

    plays, stages = 1, 1
    if _gains_by_many_plays(env, algorithm):
        per_state = simulations * workload.devices / workload.num_states
        most_plays = min(max(_PLAYS, places // workload.num_states), places)
        plays, stages = _plays_and_stages(algorithm, per_state, most_plays)
    stages = workload.stages or stages

    states_a_batch = even_split(workload.num_states, places // plays)
    boards = ceil_div(states_a_batch * plays, workload.devices)
    batches = ceil_div(workload.num_states, states_a_batch)
    per_move = simulations / _whole_plays(stages) / boards / batches
    if chooses_leaves:
        leaves = min(workload.lanes / boards, per_move / _FEWEST_ROUNDS, _MOST_LEAVES)
        algorithm = algorithm.with_leaves(2 ** int(math.log2(max(leaves, 1))))

    capacity = _capacity(env, algorithm, per_move, memory=workload.memory / 3 / boards)
    most = min(_SIMULATIONS_PER_NODE * capacity * algorithm.parallelism.trees, _MOST_SIMULATIONS)
    return TreeSize(algorithm, capacity, most, boards, plays, _stages(algorithm, stages))


def _capacity(env: Environment, algorithm: Algorithm, per_move: float, memory: float) -> int:
    """The nodes of a tree, as a power of 2 that a later call is likely to choose again."""
    late = max(per_move, min(_late_speedup(algorithm) * per_move, _SMALL_TREE))
    wanted = 2 ** math.ceil(math.log2(np.clip(late, 1, _MOST_SIMULATIONS)))
    fitting = int(memory / _working_bytes(env, algorithm))
    return max(min(game_capacity(env, algorithm, wanted, None), fitting), 2)


def _late_speedup(algorithm: Algorithm) -> float:
    """Spare room is not free, since a kept tree is copied whole at every move."""
    gets_cheaper = isinstance(algorithm.evaluator, Rollouts)
    return _LATE_SPEEDUP if gets_cheaper or not algorithm.keep_tree else _LATE_SPEEDUP_OF_VALUES


def _plays_several_games(env: Environment, algorithm: Algorithm, workload: Workload) -> bool:
    if workload.is_repeated or (workload.stages or 1) > 1:
        return True
    return workload.simulations is None and _gains_by_many_plays(env, algorithm)


def _gains_by_many_plays(env: Environment, algorithm: Algorithm) -> bool:
    """A network makes a strong game of few simulations. Drawn moves or noise make each differ."""
    networks = (algorithm.evaluator.look_ahead, getattr(algorithm.evaluator, "guide", None))
    draws_moves = any(guide_of(network).draws_moves for network in networks)
    has_noise = algorithm.restart_noise > 0 and algorithm.selection.with_root_noise(1.0) is not None
    games_differ = draws_moves or has_noise
    return games_differ and environment.has_solutions(env) and not algorithm.restarts


def _plays_and_stages(algorithm: Algorithm, simulations: float, most_plays: int) -> tuple[int, int]:
    """Shares out the simulations that one pass over a state has for an early move.

    A search that follows its best solution already tries other ends to it. Any other does so in
    stages, which on SameGame is worth about twice the time.
    """
    if algorithm.commit == "solution":
        return int(np.clip(simulations / _SIMULATIONS_PER_PLAY, 1, most_plays)), 1
    stages = int(np.clip(math.sqrt(simulations / most_plays), 2, _MOST_STAGES))
    looks_ahead = algorithm.evaluator.look_ahead is not None
    per_play = _SIMULATIONS_PER_STAGED_PLAY if looks_ahead else _SIMULATIONS_WITHOUT_LOOK_AHEAD
    affordable = simulations / _whole_plays(stages) / per_play
    return int(np.clip(affordable, 1, most_plays)), stages


def _whole_plays(stages: int) -> float:
    """What they cost together, as each starts later than the last."""
    return (stages + 1) / 2


def _stages(algorithm: Algorithm, count: int) -> tuple[Stage, ...]:
    return even_stages(count) * (algorithm.restarts + 1)


def _instance_bytes(env: Environment) -> int:
    return _INSTANCE_COPIES * max(bytes_of_state(env).instance, 1)


def _working_bytes(env: Environment, algorithm: Algorithm) -> float:
    """For each node. A tree is held twice while a subtree is cut out of it, or a TPU tiles it."""
    is_held_twice = algorithm.keep_tree or expected_platform() == "tpu"
    return _node_bytes(env, algorithm) * (2 if is_held_twice else _WITH_SCRATCH_SPACE)


def _node_bytes(env: Environment, algorithm: Algorithm) -> float:
    # Enough for a node's list of children to reach its full size, and to fill a TPU's tiles.
    nodes = ceil_div(env.num_actions, MOST_ROWS_A_TILE) * MOST_ROWS_A_TILE
    root = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape), x.dtype), one_state(env))
    tree = tree_shapes(env, root, algorithm, nodes).replace(instance=None)
    return held_bytes(tree) / nodes
