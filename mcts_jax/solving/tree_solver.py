"""Plays a batch by tree search, a move at a time, within a number of simulations or of seconds."""

import functools
import itertools
import math
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcts_jax import _devices as devices
from mcts_jax import environment, play
from mcts_jax._arrays import bytes_of
from mcts_jax._devices import REPLICATED, SHARDED
from mcts_jax._pytree import cycled, take
from mcts_jax.environment import Environment, States
from mcts_jax.search import run
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.look_ahead import LookAhead
from mcts_jax.search.solution import Solution
from mcts_jax.solving import budget, record
from mcts_jax.solving.batches import Batch, Solved, Solver
from mcts_jax.solving.budget import Budget, Clock
from mcts_jax.solving.record import SearchRecord, TreeOutline

_TRIAL_ROUNDS = 4
_EARLY_WEIGHT = 2.0  # a move's time goes with the moves left, since late ones are soon solved
_WORTH_A_RESTART = 0.15  # of a batch's time
_FEWEST_ROUNDS = 8  # a move; with fewer, the leaves of a round know too little of each other
_MOST_LEAVES = 64
_PLAYS, _SIMULATIONS_A_PLAY = 32, 64  # of a state, if an early move of each can have so many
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
    program = _Program(env, algorithm, states, boards, capacity)
    return Solver(program.size, functools.partial(_solve, program, simulations, 0.0))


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
    supply = _EARLY_WEIGHT * rate * boards * seconds / length / (algorithm.restarts + 1)
    plays = 1
    if _gains_by_many_plays(env, algorithm):
        affordable = supply * num_devices / count / _SIMULATIONS_A_PLAY
        plays = int(np.clip(affordable, 1, max(_PLAYS, lanes // count)))

    trial_boards, (distinct, boards, _) = boards, batched(plays)
    a_move = supply / boards / math.ceil(count / distinct)
    algorithm = batched(plays, a_move)[2]
    wanted = run.game_capacity(
        env, algorithm, budget.power_of_two(min(a_move, _MOST_SIMULATIONS)), None
    )
    fitting = int(budget.device_memory() / 3 / (boards * _node_bytes(env, algorithm, states)))
    program = _Program(env, algorithm, states, boards, max(min(wanted, fitting), 2))
    solve = functools.partial(_solve, program, None, rate * trial_boards / boards)
    return Solver(program.size, solve, gains_by_copies=True, distinct=distinct)


def _trial(
    env: Environment, algorithm: Algorithm, states: States, boards: int
) -> tuple[float, int]:
    """The simulations a second of each board, and the length of a game."""
    simulations = _TRIAL_ROUNDS * algorithm.parallelism.leaves
    capacity = run.game_capacity(env, algorithm, simulations, None)
    program = _Program(env, algorithm, states, boards, capacity)
    turn, key = program.start(cycled(states, program.size)), program.place(jax.random.key(0))
    began = time.perf_counter()
    best = jax.device_get(program.advance(turn, key, 0, simulations).turn.games.best)
    return simulations / (time.perf_counter() - began), max(_game_length(env, best), 2)


def _gains_by_many_plays(env: Environment, algorithm: Algorithm) -> bool:
    """Drawn candidates make a strong game of few simulations, and a different one each time."""
    looks = (algorithm.evaluator.look_ahead, getattr(algorithm.evaluator, "guide", None))
    draws = any(isinstance(look, LookAhead) and look.candidates for look in looks)
    return draws and environment.has_solutions(env) and not algorithm.restarts


def _solve(
    program: "_Program", a_move: int | None, rate: float, batch: Batch, clock: Clock
) -> tuple[Solved, dict[int, SearchRecord]]:
    """Plays once and then restarts: as often as the algorithm asks, and while time is left over."""
    plays, whole = program.algorithm.restarts + 1, clock.left_until(batch.deadline)
    may_go_on = a_move is None and environment.has_solutions(program.env)

    def play_once(number: int) -> tuple[Solved, dict[int, SearchRecord]]:
        share = 1 / max(plays - number, 1)
        part = batch._replace(
            key=jax.random.fold_in(batch.key, number) if number else batch.key,
            deadline=(1 - share) * clock.elapsed + share * batch.deadline,
            report=lambda done: batch.report(min((number + done) / plays, 1)),
        )
        return _play(program, a_move, rate, part, clock)

    (best, simulations), records = play_once(0)
    for number in itertools.count(1):
        left = clock.left_until(batch.deadline)
        if left <= 0 or not (number < plays or (may_go_on and left > _WORTH_A_RESTART * whole)):
            break
        (again, more), new_records = play_once(number)
        is_better = again.score > best.score
        records |= {lane: x for lane, x in new_records.items() if is_better[lane]}
        best = jax.tree.map(functools.partial(_where, is_better), again, best)
        simulations = simulations + more
    return Solved(best, simulations), records


def _play(
    program: "_Program", a_move: int | None, rate: float, batch: Batch, clock: Clock
) -> tuple[Solved, dict[int, SearchRecord]]:
    """Runs `a_move` simulations, or else goes by the clock from a first `rate` for each board."""
    env, parallelism = program.env, program.algorithm.parallelism
    # A full tree still gains from more simulations, but less and less.
    most = min(8 * program.capacity * parallelism.trees, _MOST_SIMULATIONS)
    turn, key, records = program.start(batch.states), program.place(batch.key), {}
    for move in range(env.max_steps):
        finished, best = jax.device_get((turn.games.finished, turn.games.best))
        seconds, is_answered = clock.left_until(batch.deadline), _is_answered(env, best)
        idle_move = 2 * parallelism.leaves / rate if rate else 0.0  # a generous cost, in seconds
        if finished.all() or (is_answered and seconds <= idle_move):
            break
        moves_left = max(_game_length(env, best) - move, 2)
        batch.report(move / (move + moves_left))
        simulations = a_move if seconds > 0 else 0
        if simulations is None:
            spare = seconds - (0 if is_answered else idle_move * moves_left / 2)
            affordable = np.clip(rate * spare * _EARLY_WEIGHT / (moves_left + 1), 0, most)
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


def _where(rows: Any, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """On the host, since `Solution.or_better` would compile while the clock runs."""
    return np.where(rows, new.T, old.T).T


def _is_answered(env: Environment, best: Solution) -> bool:
    return environment.has_solutions(env) and bool(best.found.all())


def _game_length(env: Environment, best: Solution) -> int:
    """An estimate, until a whole game is known."""
    return int(best.length.max()) if _is_answered(env, best) else env.max_steps * 2 // 3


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


class _Step(NamedTuple):
    turn: play.Turn  # after the move
    tree: TreeOutline  # of its search
    visits: Int[Array, "B A"]
    policy: Float[Array, "B A"]


@functools.lru_cache(maxsize=16)
def _jitted(env: Environment, capacity: int, mesh: Mesh) -> tuple[Any, Any]:
    """Kept, so that a second call of `solve` compiles nothing."""

    def start(states: States, algorithm: Algorithm) -> play.Turn:
        return play.first_turn(env, states, algorithm, capacity)

    def advance(turn: play.Turn, algorithm: Algorithm, key: Any, move: Any, count: Any) -> _Step:
        key = jax.random.fold_in(devices.device_key(key), move)
        turn, result = play.advance(env, turn, key, algorithm, count, capacity)
        return _Step(turn, TreeOutline.of(result.tree), result.visits, result.policy)

    jit = functools.partial(devices.sharded_jit, outputs=SHARDED, mesh=mesh)
    return (
        jit(start, (SHARDED, REPLICATED)),
        jit(advance, (SHARDED, *[REPLICATED] * 4), donate_argnums=0),
    )


class _Program:
    """One move of a batch, compiled for this host's devices. Each device has `boards` of them."""

    def __init__(
        self, env: Environment, algorithm: Algorithm, states: States, boards: int, capacity: int
    ) -> None:
        self.env, self.capacity, self._mesh = env, capacity, devices.local_mesh()
        self.algorithm, self.size = self.place(algorithm), boards * self._mesh.size
        self._start, self._advance = _jitted(env, capacity, self._mesh)
        turn, key = self.start(cycled(states, self.size)), self.place(jax.random.key(0))
        jax.block_until_ready(self.advance(turn, key, 0, 0))  # all is now compiled and warm

    def place(self, arrays: Any) -> Any:
        return devices.place(arrays, REPLICATED, self._mesh)

    def start(self, states: States) -> play.Turn:
        states = devices.place(states, SHARDED, self._mesh)
        return jax.block_until_ready(self._start(states, self.algorithm))

    def advance(self, turn: play.Turn, key: PRNGKeyArray, move: int, simulations: int) -> _Step:
        return self._advance(turn, self.algorithm, key, move, simulations)
