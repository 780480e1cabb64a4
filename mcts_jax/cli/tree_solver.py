"""Plays a batch by tree search, a move at a time, within a number of simulations or of seconds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from mcts_jax import _devices as devices
from mcts_jax import environment, play
from mcts_jax._devices import SPLIT, WHOLE
from mcts_jax.cli import budget
from mcts_jax.environment import Environment, States
from mcts_jax.search import run
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.solution import Solution

_TRIAL_ROUNDS = 4
_MOST_LEAVES = 64
_MOST_SIMULATIONS = 1 << 22
_WORKING_COPIES = 2  # of a tree: one more is alive while a subtree is cut out of it
_EARLY_WEIGHT = 1.5  # early moves decide more, so they get more than an equal share of the time


class Solved(NamedTuple):
    solution: Solution
    simulations: Int[np.ndarray, " B"]


class Batch(NamedTuple):
    states: States  # spare room holds boards again, which are then searched with other luck
    key: PRNGKeyArray
    deadline: float
    report: Callable[[float], None]  # takes the share of the batch that is done


class TreeSolver:
    def __init__(
        self,
        env: Environment,
        algorithm: Algorithm,
        simulations: int | None,
        clock: budget.Clock,
        *,
        choose_leaves: bool,
    ) -> None:
        run.check_combination(env, algorithm, is_kept=algorithm.keep_tree)
        self._env, self._algorithm, self._clock = env, algorithm, clock
        self._simulations, self._choose_leaves = (
            simulations,
            choose_leaves and not algorithm.walks_on,
        )
        self._rate = 0.0  # simulations of each board a second, at the first move
        self._overhead = 0.0  # seconds that a move takes with no simulations

    def prepare(self, states: States) -> int:
        """Plans and compiles for these boards, and says how many a batch holds."""
        lanes = budget.by_backend(cpu=256, accelerator=8192)
        needed = -(-environment.batch_size(states) // jax.local_device_count())
        if self._simulations is None:
            boards = budget.even_split(needed, lanes)
            if self._choose_leaves:
                leaves = min(budget.power_of_two(lanes / boards / 2), _MOST_LEAVES)
                parallelism = self._algorithm.parallelism.replace(leaves=leaves)
                self._algorithm = self._algorithm.replace(parallelism=parallelism)
            self._compile(states, boards, self._size_by_trial(states, boards, needed))
        else:
            capacity = run.tree_capacity(self._algorithm, self._simulations, None)
            one = capacity * self._node_bytes(states)
            budget.require_memory(one, "the tree of one board", "lower --simulations")
            boards = budget.even_split(
                needed, min(2 * lanes, max(int(budget.device_memory() / 2 / one), 1))
            )
            self._compile(states, boards, capacity)
        return boards * jax.local_device_count()

    def solve(self, batch: Batch) -> Solved:
        turn = self._start(self._split(batch.states))
        rate, overhead = self._rate, self._overhead
        for move in range(self._env.max_steps):
            finished, best = jax.device_get((turn.games.finished, turn.games.best))
            seconds = self._clock.left_until(batch.deadline)
            is_answered = environment.has_solutions(self._env) and best.found.all()
            if finished.all() or (seconds <= overhead and is_answered):
                break
            moves_left = max((best.length.max() if is_answered else self._length) - move, 2)
            batch.report(move / (move + moves_left))
            simulations = self._simulations if seconds > 0 else 0
            if simulations is None:
                spare = seconds - (0 if is_answered else overhead * moves_left)
                simulations = int(
                    np.clip(rate * spare * _EARLY_WEIGHT / (moves_left + 1), 0, self._most)
                )

            began = self._clock.elapsed
            turn = self._advance(
                turn, self._algorithm, batch.key, np.int32(move), np.int32(simulations)
            )
            jax.block_until_ready(turn)
            spent = self._clock.elapsed - began
            rate = max(simulations, self._algorithm.parallelism.leaves) / spent
        return Solved(turn.games.best, turn.games.simulations)

    @property
    def _length(self) -> int:
        """A guess at a game's moves, until a whole one is known."""
        return self._env.max_steps * 2 // 3

    def _size_by_trial(self, states: States, boards: int, needed: int) -> int:
        """Times a short search, and from it sizes the tree for a move's share of the seconds."""
        simulations = _TRIAL_ROUNDS * self._algorithm.parallelism.leaves
        some = self._compile(states, boards, run.tree_capacity(self._algorithm, simulations, None))
        for count in (0, simulations):  # the first run pays for warming up
            turn, began = jax.block_until_ready(self._start(some)), self._clock.elapsed
            turn = self._advance(
                turn, self._algorithm, jax.random.key(0), np.int32(0), np.int32(count)
            )
            best = jax.device_get(turn.games.best)
            self._rate = simulations / (self._clock.elapsed - began)
        self._overhead = 2 * self._algorithm.parallelism.leaves / self._rate

        is_known = environment.has_solutions(self._env) and best.found.all()
        seconds = self._clock.left_until(self._clock.deadline(1 / math.ceil(needed / boards)))
        a_move = self._rate * seconds / max(best.length.max() if is_known else self._length, 2)
        wanted = budget.power_of_two(min(_EARLY_WEIGHT * a_move, _MOST_SIMULATIONS))
        fitting = int(budget.device_memory() / 3 / (boards * self._node_bytes(states)))
        return max(min(run.tree_capacity(self._algorithm, wanted, None), fitting), 2)

    def _node_bytes(self, states: States) -> float:
        one, nodes = jax.tree.map(lambda x: x[:1], states), max(self._env.num_actions, 2)
        tree = run.tree_shapes(self._env, one, self._algorithm, nodes)
        return budget.bytes_of(tree) / nodes * _WORKING_COPIES

    def _compile(self, states: States, boards: int, capacity: int) -> States:
        """Returns the batch that it compiled for."""
        env, mesh = self._env, devices.own_devices()

        def start(states: States) -> play.Turn:
            return play.first_turn(env, states, self._algorithm, capacity)

        def advance(
            turn: play.Turn, algorithm: Algorithm, key: Any, move: Any, count: Any
        ) -> play.Turn:
            key = jax.random.fold_in(devices.own_key(key), move)
            return play.advance(env, turn, key, algorithm, count, capacity)

        index = np.arange(boards * mesh.size) % environment.batch_size(states)
        some = self._split(jax.tree.map(lambda x: x[index], states))
        self._start = self._clock.compile(
            devices.on_each_device(start, (SPLIT,), SPLIT, mesh=mesh), some
        )
        self._advance = self._clock.compile(
            devices.on_each_device(
                advance, (SPLIT, *[WHOLE] * 4), SPLIT, mesh=mesh, donate_argnums=0
            ),
            self._start(some),
            self._algorithm,
            jax.random.key(0),
            np.int32(0),
            np.int32(0),
        )
        # A full tree still gains from more simulations, but less and less.
        self._most = min(8 * capacity * self._algorithm.parallelism.trees, _MOST_SIMULATIONS)
        return some

    @staticmethod
    def _split(states: States) -> States:
        return devices.place(states, SPLIT, devices.own_devices())
