"""Solves a batch by beam search, at a given width or as wide as the seconds allow.

Every device holds the whole beam and tries the moves of its share of the positions, so one board
keeps them all busy.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from mcts_jax import _devices as devices
from mcts_jax._arrays import bytes_of
from mcts_jax._devices import AXIS, REPLICATED
from mcts_jax._pytree import cycled, joined, take, ungrouped
from mcts_jax.beam.expansion import UNLIMITED, expand
from mcts_jax.beam.run import CHILDREN, check_solvable
from mcts_jax.beam.step import Beam, best_solution, deepen, start_beam
from mcts_jax.environment import Environment, States, batch_size
from mcts_jax.search.network import Network
from mcts_jax.solving import budget, record
from mcts_jax.solving.batches import Batch, Solved, Solver
from mcts_jax.solving.budget import Budget, Clock
from mcts_jax.solving.record import BeamLevel, SearchRecord

_EARLY_WEIGHT = 1.5  # early levels have more moves, so they get more of the time
_TRIAL_BOARDS = 16
_TRIAL_LEVELS = 6
_CANDIDATE_BYTES = 64  # with its share of the table that finds duplicates
_MOST_WIDTH = 1 << 20
_ROOM_TO_WIDEN = 1.5  # late positions have fewer moves, so the same time goes further
_SLOT_COST = 2  # of a slot's upkeep at each level, in moves tried


class _Level(NamedTuple):
    moves: int
    positions: int
    seconds: float


_MaxMoves: TypeAlias = Callable[[list[_Level]], float]
"""From the levels so far to the moves that the next may try. The best position is always tried."""

_Result: TypeAlias = tuple[Solved, dict[int, SearchRecord]]


def make(env: Environment, network: Network | None, limit: Budget, states: States) -> Solver:
    check_solvable(env)
    if limit.seconds is None:
        return _by_width(env, network, states, limit.simulations or 0)
    return _by_seconds(env, network, states, limit.seconds)


def _by_width(env: Environment, network: Network | None, states: States, width: int) -> Solver:
    if width < 1:
        raise ValueError("a beam needs simulations of at least 1: they are its width")
    needed = width * _slot_bytes(env, states)
    budget.require_memory(needed, "the beam of one board", budget.FEWER_SIMULATIONS)
    program = _Program(env, network, states, _boards_a_batch(states, width), width)

    def solve(batch: Batch, clock: Clock) -> _Result:
        def max_moves(levels: list[_Level]) -> float:
            batch.report(len(levels) / (len(levels) + _levels_left(levels, env.max_steps // 2)))
            return 0 if clock.interrupted else UNLIMITED

        return program.play(batch.states, max_moves, bool(batch.recorded))[0]

    return Solver(program.boards, solve)


def _by_seconds(
    env: Environment, network: Network | None, states: States, seconds: float
) -> Solver:
    """Times a narrow beam, and from it sizes one for a board's share of all the `seconds`."""
    some = cycled(states, min(batch_size(states), _TRIAL_BOARDS))
    width = max(_slots() // 4 // batch_size(some), 1)
    narrow = program = _Program(env, network, some, batch_size(some), width)
    _, trial = narrow.play(some, _trial_moves)
    rate, length = max(max(x.moves, 1) / x.seconds for x in trial), len(trial)
    a_game = sum(x.moves / max(x.positions, 1) + _SLOT_COST for x in trial)
    wanted = _ROOM_TO_WIDEN * rate * seconds / batch_size(states) / a_game
    if not width / 3 <= wanted <= 1.5 * width:  # for a short search, one program is enough
        fitting = int(budget.device_memory() / 2 / _slot_bytes(env, states))
        width = max(min(budget.power_of_two(wanted), fitting, _MOST_WIDTH), 1)
        program = _Program(env, network, states, _boards_a_batch(states, width), width)

    def solve(batch: Batch, clock: Clock) -> _Result:
        nonlocal length
        if clock.left_until(batch.deadline) <= 0:
            return _greedily(narrow, batch)
        max_moves = functools.partial(_affordable, batch, clock, rate, length)
        result, levels = program.play(batch.states, max_moves, bool(batch.recorded))
        length = (length + len(levels)) // 2
        return result

    return Solver(program.boards, solve)


def _trial_moves(levels: list[_Level]) -> float:
    """A few levels large enough to time, and then greedy play, to learn a game's length."""
    return _slots() if len(levels) < _TRIAL_LEVELS else 0


def _levels_left(levels: list[_Level], length: int) -> float:
    """A game seldom ends in fewer moves than it has to choose from."""
    choices = levels[-1].moves / max(levels[-1].positions, 1) if levels else 1
    return max(length - len(levels), choices, 1)


def _affordable(
    batch: Batch, clock: Clock, rate: float, length: int, levels: list[_Level]
) -> float:
    """The moves that fit a level's share of the time, given estimates of `rate` and `length`."""
    if not levels:
        return 0
    last, upkeep = levels[-1], min(level.seconds for level in levels)
    if last.seconds > 3 * upkeep:
        rate = last.moves / (last.seconds - upkeep)
    left = _levels_left(levels, length)
    batch.report(len(levels) / (len(levels) + left))
    seconds = clock.left_until(batch.deadline) * _EARLY_WEIGHT / (left + 1)
    return rate * max(seconds - upkeep, seconds / 4, 0)


def _greedily(program: "_Program", batch: Batch) -> _Result:
    """After Ctrl-C: a wide beam's upkeep alone would keep the user waiting."""
    count, lanes = batch_size(batch.states), np.arange(program.boards)
    parts = [
        program.play(
            take(batch.states, (first + lanes) % count), lambda _: 0, first in batch.recorded
        )[0]
        for first in range(0, count, program.boards)
    ]
    return take(joined([solved for solved, _ in parts]), np.arange(count)), parts[0][1]


def _slots() -> int:
    """How many positions at once keep the devices busy."""
    return 16 * budget.lanes() * devices.local_mesh().size


def _boards_a_batch(states: States, width: int) -> int:
    return budget.even_split(batch_size(states), max(_slots() // 2 // width, 1))


def _slot_bytes(env: Environment, states: States) -> float:
    one = jax.eval_shape(lambda board: start_beam(env, board, 1), cycled(states, 1))
    return 2 * bytes_of(one) + CHILDREN * _CANDIDATE_BYTES


class _Step(NamedTuple):
    beam: Beam  # one level deeper
    counts: Int[Array, " 3"]  # moves tried, positions expanded, and positions now alive
    is_expanded: Bool[Array, " W"]  # of the first board's positions
    value: Float[Array, " W"]  # their scores so far plus their best Q


def _shared_level(
    env: Environment, beam: Beam, network: Network | None, max_moves: Int[Array, ""]
) -> _Step:
    slots, boards, count = len(beam.score), len(beam.expanded), jax.lax.axis_size(AXIS)
    own = jnp.arange(0, slots, count, dtype=jnp.int32) + jax.lax.axis_index(AXIS)
    part = expand(
        env,
        network,
        take(beam.states, jnp.minimum(own, slots - 1)),
        beam.alive.at[own].get(mode="fill", fill_value=False),
        keep=CHILDREN,
        max_moves=max_moves // count,
        at_least=-(-boards // count),
        is_last=beam.depth + 1 == env.max_steps,
    )
    parts = jax.lax.all_gather(part, AXIS, axis=1)
    whole = take(ungrouped(parts), slice(slots))
    value = beam.score + jnp.maximum(whole.continuing.q[:, 0], whole.ending.q[:, 0])
    beam, is_expanded = deepen(env, beam, whole), whole.tried > 0
    counts = jnp.stack([whole.tried, is_expanded, beam.alive]).sum(1, dtype=jnp.int32)
    return _Step(beam, counts, is_expanded[::boards], value[::boards])


@functools.lru_cache(maxsize=16)
def _jitted(env: Environment, width: int, mesh: Mesh) -> tuple[Any, Any, Any]:
    """Kept, so that a second call of `solve` compiles nothing."""
    jit = functools.partial(devices.sharded_jit, outputs=REPLICATED, mesh=mesh)
    return (
        jit(lambda states: start_beam(env, states, width), (REPLICATED,)),
        jit(functools.partial(_shared_level, env), (REPLICATED,) * 3, donate_argnums=0),
        jit(lambda beam: (best_solution(beam), beam.expanded), (REPLICATED,)),
    )


class _Program:
    """A beam of one size, compiled for this host's devices."""

    def __init__(
        self, env: Environment, network: Network | None, states: States, boards: int, width: int
    ) -> None:
        self._env, self.boards, self._mesh = env, boards, devices.local_mesh()
        self._network = devices.place(network, REPLICATED, self._mesh)
        self._start, self._level, self._conclude = _jitted(env, width, self._mesh)
        step = self._level(self._started(cycled(states, boards)), self._network, np.int32(0))
        jax.block_until_ready(self._conclude(step.beam))  # all is now compiled and warm

    def _started(self, states: States) -> Beam:
        return self._start(devices.place(states, REPLICATED, self._mesh))

    def play(
        self, states: States, max_moves: _MaxMoves, is_recorded: bool = False
    ) -> tuple[_Result, list[_Level]]:
        beam, levels, expansions, alive = self._started(states), list[_Level](), [], 1
        while alive and len(levels) < self._env.max_steps:
            began, allowed = time.perf_counter(), np.int32(min(max_moves(levels), UNLIMITED))
            beam, counts, *first_board = self._level(beam, self._network, allowed)
            moves, positions, alive = np.asarray(counts).tolist()
            levels.append(_Level(moves, positions, time.perf_counter() - began))
            expansions += [jax.device_get(first_board)] if is_recorded else []
        solved = Solved(*jax.device_get(self._conclude(beam)))
        return (solved, {0: self._record(beam, expansions)} if is_recorded else {}), levels

    def _record(self, beam: Beam, expansions: list[Any]) -> SearchRecord:
        parent, action = (np.asarray(x)[:, :: self.boards] for x in (beam.parent, beam.action))
        levels = [
            BeamLevel(parent[depth - 1] // self.boards, action[depth - 1], *expansion)
            for depth, expansion in enumerate(expansions)
        ]
        return record.of_beam(levels, self._env.num_actions)
