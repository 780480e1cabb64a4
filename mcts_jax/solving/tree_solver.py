"""Plays a batch by tree search, a move at a time, within a number of simulations or of seconds."""

import functools
import math
import time
from typing import Any

import jax
import numpy as np

from mcts_jax import _devices as devices
from mcts_jax import environment
from mcts_jax._arrays import bytes_of
from mcts_jax._pytree import cycled, take
from mcts_jax.environment import Environment, States
from mcts_jax.search import run
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.look_ahead import LookAhead
from mcts_jax.search.solution import Solution
from mcts_jax.solving import budget, record
from mcts_jax.solving.batches import Batch, Result, Solved, Solver
from mcts_jax.solving.budget import Budget, Clock
from mcts_jax.solving.stages import play_in_stages
from mcts_jax.solving.tree_program import TreeProgram

_TRIAL_ROUNDS = 4
# An early move's share of the time, beside an even one. Late rollouts are short, but a value costs
# the same throughout.
_EARLY_WEIGHT, _EARLY_WEIGHT_OF_VALUES = 2.0, 1.2
_WORTH_A_RESTART = 0.15  # of a batch's time
_FEWEST_ROUNDS = 8  # a move; with fewer, the leaves of a round know too little of each other
_MOST_LEAVES = 64
_PLAYS, _SIMULATIONS_A_PLAY = 32, 64  # of a state, if an early move of each can have so many
_MOST_STAGES, _SIMULATIONS_A_STAGED_PLAY = 32, 4
_MOST_SIMULATIONS = 1 << 22
_WORKING_COPIES = 2  # of a tree: one more is alive while a subtree is cut out of it


def make(
    env: Environment, algorithm: Algorithm, limit: Budget, leaves: int | None, states: States
) -> Solver:
    if leaves is not None:
        algorithm = _with_leaves(algorithm, leaves)
    if limit.seconds is None:
        return _by_simulations(env, algorithm, states, limit.simulations or 0)
    is_free = leaves is None and algorithm.parallelism.leaves == 1
    choose_leaves = is_free and not algorithm.expands_in_descent
    return _by_seconds(env, algorithm, states, limit.seconds, choose_leaves)


def _by_simulations(
    env: Environment, algorithm: Algorithm, states: States, simulations: int
) -> Solver:
    capacity = run.game_capacity(env, algorithm, simulations, None)
    one = capacity * _node_bytes(env, algorithm, states)
    budget.require_memory(one, "the tree of one board", budget.FEWER_SIMULATIONS)
    fitting = max(int(budget.device_memory() / 2 / one), 1)
    boards = budget.even_split(_boards_a_device(states), min(2 * budget.lanes(), fitting))
    program = TreeProgram(env, algorithm, states, boards, capacity)
    return Solver(program.size, functools.partial(_solve, program, simulations, 0.0, 1))


def _by_seconds(
    env: Environment, algorithm: Algorithm, states: States, seconds: float, choose_leaves: bool
) -> Solver:
    """Times a short search, and from it sizes the tree for a move's share of all the `seconds`."""
    count, num_devices = environment.batch_size(states), devices.local_mesh().size
    lanes = budget.lanes() * num_devices

    def batched(plays: int, a_move: float = math.inf) -> tuple[int, int, Algorithm]:
        """The states of a batch, the boards of a device, and the leaves that then fill it."""
        distinct = budget.even_split(count, max(lanes // plays, 1))
        boards = math.ceil(distinct * plays / num_devices)
        leaves = _round_down(min(budget.lanes() / boards, a_move / _FEWEST_ROUNDS, _MOST_LEAVES))
        return distinct, boards, _with_leaves(algorithm, leaves) if choose_leaves else algorithm

    _, boards, widest = batched(1)
    rate, length = _trial(env, widest, states, boards)
    # The simulations of an early move, for all boards of a device together.
    supply = _early_weight(algorithm) * rate * boards * seconds / length / (algorithm.restarts + 1)
    plays = stages = 1
    if _gains_by_many_plays(env, algorithm):
        a_state = supply * num_devices / count
        plays, stages = _plays_and_stages(algorithm, a_state, max(_PLAYS, lanes // count))
    supply /= _whole_plays(stages)

    trial_boards, (distinct, boards, _) = boards, batched(plays)
    a_move = supply / boards / math.ceil(count / distinct)
    algorithm = batched(plays, a_move)[2]
    wanted = run.game_capacity(
        env, algorithm, budget.power_of_two(min(a_move, _MOST_SIMULATIONS)), None
    )
    fitting = int(budget.device_memory() / 3 / (boards * _node_bytes(env, algorithm, states)))
    program = TreeProgram(env, algorithm, states, boards, max(min(wanted, fitting), 2))
    solve = functools.partial(_solve, program, None, rate * trial_boards / boards, stages)
    return Solver(program.size, solve, gains_by_copies=True, distinct=distinct)


def _trial(
    env: Environment, algorithm: Algorithm, states: States, boards: int
) -> tuple[float, int]:
    """The simulations a second of each board, and the length of a game."""
    simulations = _TRIAL_ROUNDS * algorithm.parallelism.leaves
    capacity = run.game_capacity(env, algorithm, simulations, None)
    program = TreeProgram(env, algorithm, states, boards, capacity)
    turn, key = program.start(cycled(states, program.size)), program.place(jax.random.key(0))
    began = time.perf_counter()
    best = jax.device_get(program.advance(turn, key, 0, simulations).turn.games.best)
    return simulations / (time.perf_counter() - began), max(_moves_left(env, best, 0), 2)


def _early_weight(algorithm: Algorithm) -> float:
    return _EARLY_WEIGHT if algorithm.commit == "solution" else _EARLY_WEIGHT_OF_VALUES


def _gains_by_many_plays(env: Environment, algorithm: Algorithm) -> bool:
    """Drawn candidates make a strong game of few simulations, and a different one each time."""
    looks = (algorithm.evaluator.look_ahead, getattr(algorithm.evaluator, "guide", None))
    draws = any(isinstance(look, LookAhead) and look.candidates for look in looks)
    return draws and environment.has_solutions(env) and not algorithm.restarts


def _plays_and_stages(algorithm: Algorithm, supply: float, most_plays: int) -> tuple[int, int]:
    """Shares out the `supply` of simulations that one pass over a state has for an early move.

    A search that follows its best solution already tries other ends to it. Any other does so in
    stages, which on SameGame is worth about twice the time.
    """
    if algorithm.commit == "solution":
        return int(np.clip(supply / _SIMULATIONS_A_PLAY, 1, most_plays)), 1
    stages = int(np.clip(math.sqrt(supply / most_plays), 2, _MOST_STAGES))
    affordable = supply / _whole_plays(stages) / _SIMULATIONS_A_STAGED_PLAY
    return int(np.clip(affordable, 1, most_plays)), stages


def _whole_plays(stages: int) -> float:
    """What they cost together, as each starts later than the last."""
    return (stages + 1) / 2


def _solve(
    program: TreeProgram, a_move: int | None, rate: float, stages: int, batch: Batch, clock: Clock
) -> Result:
    """Plays once and then restarts: as often as the algorithm asks, and while time is left over."""
    openings = np.tile(np.arange(stages) / stages, program.algorithm.restarts + 1)
    may_go_on = a_move is None and environment.has_solutions(program.env)
    least = _WORTH_A_RESTART * clock.left_until(batch.deadline) if may_go_on else math.inf
    play = functools.partial(_play, program, a_move, rate, clock)
    return play_in_stages(play, openings, 1 - openings, lambda left: left > least, batch, clock)


def _play(
    program: TreeProgram,
    a_move: int | None,
    rate: float,
    clock: Clock,
    batch: Batch,
    opening: float,
) -> Result:
    """Runs `a_move` simulations, or else goes by the clock from a first `rate` for each board."""
    env, parallelism = program.env, program.algorithm.parallelism
    # A full tree still gains from more simulations, but less and less.
    most = min(8 * program.capacity * parallelism.trees, _MOST_SIMULATIONS)
    turn = program.start(batch.states, batch.known, opening)
    key, records = program.place(batch.key), {}
    for move in range(env.max_steps):
        games = turn.games
        finished, best, played = jax.device_get((games.finished, games.best, games.played.length))
        seconds, is_answered = clock.left_until(batch.deadline), _is_answered(env, best)
        idle_move = 2 * parallelism.leaves / rate if rate else 0.0  # a generous cost, in seconds
        if finished.all() or (is_answered and seconds <= idle_move):
            break
        moves_left = max(_moves_left(env, best, played), 2)
        batch.report(move / (move + moves_left))
        simulations = a_move if seconds > 0 else 0
        if simulations is None:
            must_finish = not is_answered or program.algorithm.commit != "solution"
            spare = seconds - must_finish * idle_move * moves_left / 2
            affordable = np.clip(
                rate * spare * _early_weight(program.algorithm) / (moves_left + 1), 0, most
            )
            simulations = int(affordable) // parallelism.leaves * parallelism.leaves

        began = clock.elapsed
        step = jax.block_until_ready(program.advance(turn, key, move, simulations))
        turn = step.turn
        if simulations and rate:
            rate = simulations / (clock.elapsed - began)
        if move == 0 and batch.recorded:
            tree, visits, policy = jax.device_get(step[1:])
            records = {
                lane: record.of_tree(
                    take(tree, lane * parallelism.trees), visits[lane], policy[lane]
                )
                for lane in batch.recorded
            }
    return Solved(*jax.device_get((turn.games.best, turn.games.simulations))), records


def _is_answered(env: Environment, best: Solution) -> bool:
    return environment.has_solutions(env) and bool(best.found.all())


def _moves_left(env: Environment, best: Solution, played: Any) -> int:
    """An estimate, until a whole game is known."""
    if _is_answered(env, best):
        return int(np.max(best.length - played))
    return env.max_steps * 2 // 3 - int(np.max(played))


def _boards_a_device(states: States) -> int:
    return math.ceil(environment.batch_size(states) / devices.local_mesh().size)


def _round_down(count: float) -> int:
    return 1 << int(math.log2(max(count, 1)))


def _with_leaves(algorithm: Algorithm, leaves: int) -> Algorithm:
    return algorithm.replace(parallelism=algorithm.parallelism.replace(leaves=leaves))


def _node_bytes(env: Environment, algorithm: Algorithm, states: States) -> float:
    nodes = max(env.num_actions, 2)  # enough for a node's list of children to reach its full size
    tree = run.tree_shapes(env, cycled(states, 1), algorithm, nodes)
    return bytes_of(tree) / nodes * _WORKING_COPIES
