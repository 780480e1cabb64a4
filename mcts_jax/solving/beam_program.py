"""Beams of one size, compiled for this host's devices and run a level at a time.

The devices form *teams*, each with a beam of its own boards. A team's members all hold that whole
beam, and each tries the moves of its share of the positions. Since they all repeat the beam's
upkeep, teams are as small as the boards allow.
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

_TEAMS = "teams"
_BY_TEAM = jax.P(_TEAMS)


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
    is_expanded: Bool[Array, " P"]
    value: Float[Array, " P"]  # the scores so far plus the best Q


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
    return _Step(beam, counts, is_expanded, value)


@functools.lru_cache(maxsize=16)
def _jitted(env: Environment, width: int, mesh: Mesh) -> tuple[Any, Any, Any]:
    """Kept, so that a second call of `solve` compiles nothing. Beams are stacked by team."""

    def start(ranking: Ranking, states: States, opening: Solution) -> tuple[Beam, Solution]:
        games = play.follow(env, play.start_games(env, states), opening)
        return take(start_beam(env, ranking, games, width), None), games.played

    def level(beams: Beam, ranking: Ranking, key: PRNGKeyArray, max_moves: Array) -> _Step:
        key = jax.random.fold_in(key, jax.lax.axis_index(_TEAMS))
        return take(_shared_level(env, take(beams, 0), ranking, key, max_moves), None)

    def conclude(beams: Beam, played: Solution) -> tuple[Solution, Int[Array, " B"]]:
        return played.then(best_solution(take(beams, 0))), beams.expanded[0]

    jit = functools.partial(devices.sharded_jit, outputs=_BY_TEAM, mesh=mesh)
    return (
        jit(start, (REPLICATED, _BY_TEAM, _BY_TEAM)),
        jit(level, (_BY_TEAM, *[REPLICATED] * 3), donate_argnums=0),
        jit(conclude, (_BY_TEAM, _BY_TEAM)),
    )


def in_teams(most: float) -> Mesh:
    """This host's devices in equal teams, as many as possible up to `most`."""
    local = devices.local_mesh().devices
    teams = max(x for x in range(1, len(local) + 1) if x <= most and len(local) % x == 0)
    return Mesh(local.reshape(teams, -1), (_TEAMS, AXIS))


class BeamProgram:
    """Each team of `mesh` has `boards` of the batch. A `Level` is that of the busiest."""

    def __init__(
        self,
        env: Environment,
        ranking: Ranking,
        states: States,
        mesh: Mesh,
        boards: int,
        width: int,
    ) -> None:
        self._env, self._mesh, self._boards = env, mesh, boards
        self.ranking, self.size = self._place(ranking), boards * len(mesh.devices)
        self._no_solution = jax.device_get(Solution.none(self.size, env.max_steps))
        self._start, self._level, self._conclude = _jitted(env, width, mesh)
        beams, played = self._started(cycled(states, self.size), None, 0)
        step = self._level(beams, self.ranking, self._place(jax.random.key(0)), np.int32(0))
        jax.block_until_ready(self._conclude(step.beam, played))  # all is now compiled and warm

    def _place(self, arrays: Any) -> Any:
        return devices.place(arrays, REPLICATED, self._mesh)

    def _started(
        self, states: States, known: Solution | None, opening: float
    ) -> tuple[Beam, Solution]:
        first_moves = opening_of(known or self._no_solution, opening)
        placed = devices.place((states, first_moves), _BY_TEAM, self._mesh)
        return self._start(self.ranking, *placed)

    def play(
        self, batch: Batch, max_moves: MaxMoves, opening: float = 0
    ) -> tuple[Result, list[Level]]:
        """From the first move, or after a share `opening` of the moves of the known games."""
        beams, played = self._started(batch.states, batch.known, opening)
        key, levels, expansions = self._place(batch.key), list[Level](), []
        alive = promising = 1
        while alive:
            began, allowed = time.perf_counter(), np.int32(min(max_moves(levels), UNLIMITED))
            if levels and not allowed and (self.ranking.rollout or not promising):
                break
            beams, counts, *expansion = self._level(beams, self.ranking, key, allowed)
            moves, positions, alive, promising = np.asarray(counts).max(0).tolist()
            levels.append(Level(moves, positions, time.perf_counter() - began))
            expansions += [jax.device_get(expansion)] if batch.recorded else []
        solved = Solved(*jax.device_get(self._conclude(beams, played)))
        records = {lane: self._record(beams, expansions, lane) for lane in batch.recorded}
        return (solved, records), levels

    def _record(self, beams: Beam, expansions: list[Any], lane: int) -> SearchRecord:
        team, board = divmod(lane, self._boards)

        def own(field: Any) -> Any:
            return np.asarray(field)[team, ..., board :: self._boards]

        parent, action = own(beams.parent) // self._boards, own(beams.action)
        levels = [
            BeamLevel(parent[depth - 1], action[depth - 1], *map(own, expansion))
            for depth, expansion in enumerate(expansions)
        ]
        return record.of_beam(levels, self._env.num_actions)
