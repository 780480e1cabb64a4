"""A beam of one size, compiled for this host's devices and run a level at a time.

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
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import _devices as devices
from mcts_jax import play
from mcts_jax._devices import AXIS, REPLICATED
from mcts_jax._pytree import cycled, take, ungrouped
from mcts_jax.beam.expansion import UNLIMITED, expand
from mcts_jax.beam.ranking import Ranking
from mcts_jax.beam.step import Beam, best_solution, deepen, start_beam
from mcts_jax.environment import Environment, States
from mcts_jax.search.solution import Solution
from mcts_jax.solving import record
from mcts_jax.solving.batches import Batch, Result, Solved
from mcts_jax.solving.record import BeamLevel, SearchRecord
from mcts_jax.solving.stages import opening_of


class Level(NamedTuple):
    moves: int
    positions: int
    seconds: float


MaxMoves: TypeAlias = Callable[[list[Level]], float]
"""From the levels so far to the moves that the next may try.

With 0, rollouts stop at once. Values go on greedily, while they promise to beat a finished game.
"""


class _Step(NamedTuple):
    beam: Beam  # one level deeper
    counts: Int[Array, " 4"]  # moves tried; positions expanded, now alive, and now promising
    is_expanded: Bool[Array, " W"]  # of the first board's positions
    value: Float[Array, " W"]  # their scores so far plus their best Q


def _shared_level(
    env: Environment, beam: Beam, ranking: Ranking, key: PRNGKeyArray, max_moves: Int[Array, ""]
) -> _Step:
    slots, boards, count = len(beam.score), len(beam.expanded), jax.lax.axis_size(AXIS)
    own = jnp.arange(0, slots, count, dtype=jnp.int32) + jax.lax.axis_index(AXIS)
    part = expand(
        env,
        ranking,
        take(beam.positions, jnp.minimum(own, slots - 1)),
        beam.alive.at[own].get(mode="fill", fill_value=False),
        jax.random.fold_in(devices.device_key(key), beam.depth),
        max_moves=max_moves // count,
        at_least=-(-boards // count),
    )
    parts = jax.lax.all_gather(part, AXIS, axis=1)
    whole = take(ungrouped(parts), slice(slots))
    value = beam.score + jnp.maximum(whole.continuing.q[:, 0], whole.ending.q[:, 0])
    beam, is_expanded = deepen(env, ranking, beam, whole, AXIS), whole.tried > 0
    counts = jnp.stack([whole.tried, is_expanded, beam.alive, beam.promising])
    counts = counts.sum(1, dtype=jnp.int32)
    return _Step(beam, counts, is_expanded[::boards], value[::boards])


@functools.lru_cache(maxsize=16)
def _jitted(env: Environment, width: int, mesh: Mesh) -> tuple[Any, Any, Any]:
    """Kept, so that a second call of `solve` compiles nothing."""

    def start(ranking: Ranking, states: States, opening: Solution) -> tuple[Beam, Solution]:
        games = play.follow(env, play.start_games(env, states), opening)
        return start_beam(env, ranking, games, width), games.played

    def conclude(beam: Beam, played: Solution) -> tuple[Solution, Int[Array, " B"]]:
        return played.then(best_solution(beam)), beam.expanded

    jit = functools.partial(devices.sharded_jit, outputs=REPLICATED, mesh=mesh)
    return (
        jit(start, (REPLICATED,) * 3),
        jit(functools.partial(_shared_level, env), (REPLICATED,) * 4, donate_argnums=0),
        jit(conclude, (REPLICATED,) * 2),
    )


class BeamProgram:
    def __init__(
        self, env: Environment, ranking: Ranking, states: States, boards: int, width: int
    ) -> None:
        self._env, self.boards, self._mesh = env, boards, devices.local_mesh()
        self.ranking = self._place(ranking)
        self._no_solution = jax.device_get(Solution.none(boards, env.max_steps))
        self._start, self._level, self._conclude = _jitted(env, width, self._mesh)
        beam, played = self._started(cycled(states, boards), None, 0)
        step = self._level(beam, self.ranking, self._place(jax.random.key(0)), np.int32(0))
        jax.block_until_ready(self._conclude(step.beam, played))  # all is now compiled and warm

    def _place(self, arrays: Any) -> Any:
        return devices.place(arrays, REPLICATED, self._mesh)

    def _started(
        self, states: States, known: Solution | None, opening: float
    ) -> tuple[Beam, Solution]:
        first_moves = opening_of(known or self._no_solution, opening)
        return self._start(self.ranking, *self._place((states, first_moves)))

    def play(
        self, batch: Batch, max_moves: MaxMoves, opening: float = 0
    ) -> tuple[Result, list[Level]]:
        """From the first move, or after a share `opening` of the moves of the known games."""
        beam, played = self._started(batch.states, batch.known, opening)
        key, levels, expansions = self._place(batch.key), list[Level](), []
        alive = promising = 1
        while alive:
            began, allowed = time.perf_counter(), np.int32(min(max_moves(levels), UNLIMITED))
            if levels and not allowed and (self.ranking.rollout or not promising):
                break
            beam, counts, *first_board = self._level(beam, self.ranking, key, allowed)
            moves, positions, alive, promising = np.asarray(counts).tolist()
            levels.append(Level(moves, positions, time.perf_counter() - began))
            expansions += [jax.device_get(first_board)] if batch.recorded else []
        solved = Solved(*jax.device_get(self._conclude(beam, played)))
        return (solved, {0: self._record(beam, expansions)} if batch.recorded else {}), levels

    def _record(self, beam: Beam, expansions: list[Any]) -> SearchRecord:
        parent, action = (np.asarray(x)[:, :: self.boards] for x in (beam.parent, beam.action))
        levels = [
            BeamLevel(parent[depth - 1] // self.boards, action[depth - 1], *expansion)
            for depth, expansion in enumerate(expansions)
        ]
        return record.of_beam(levels, self._env.num_actions)
