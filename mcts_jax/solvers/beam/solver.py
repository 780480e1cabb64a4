"""Beam search as a solver: a level at a time, as wide as the effort allows.

Devices that outnumber the boards form *teams*. A team's members all hold the whole beam, and each
tries the moves of its share of the positions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base.devices import AXIS
from mcts_jax._base.pytree import ceil_div, require_range, static, take, ungrouped, update_if
from mcts_jax.environment import Environment, optional
from mcts_jax.environment.instance import instance_of
from mcts_jax.search.moves.guides import guide_of
from mcts_jax.search.moves.look_ahead import ROLLOUT_TEMPERATURE, LookAhead
from mcts_jax.search.moves.solution import Solution
from mcts_jax.solvers import record
from mcts_jax.solvers.beam import sizing
from mcts_jax.solvers.beam.expansion import Level, expand, start_level
from mcts_jax.solvers.beam.selection import Ranking
from mcts_jax.solvers.beam.step import Beam, best_solution, deepen, start_beam
from mcts_jax.solvers.protocol import Effort, Progress, Size, Solver, Task, Workload
from mcts_jax.solvers.sequences.annealing import Annealing

_SLOW_TO_FINISH = 32  # slots for each of a device's lanes


class _BeamState(NamedTuple):
    beam: Beam
    level: Level  # of this device's share of the slots
    key: PRNGKeyArray
    expanded: Int[Array, " B"]  # positions, at the last level
    moves_per_position: Float[Array, ""]  # at the last level
    trace: tuple[Bool[Array, "T P"], Float[Array, "T P"]] | None  # what was expanded, and its value


class BeamSearch(Ranking, Solver):
    """Plays every game a move deeper at once, and keeps the positions of best score plus value.

    Its work is the moves that it tries, and its simulations are the positions that it expands.
    With a budget of seconds, in a game that has `edit_games`, `solve` ends by annealing.

    Attributes:
        network: a `Model` or network that gives the values, which are otherwise 0. With a
            `LookAhead`, only its candidates are tried.
        rollout: if given, one of the game's rollout policies. A position's value is then its best
            rollout, and `network`, if there is one, guides the rollouts.
        children: the most positions that come from one.
        diversity: as for `beam_search`. By default it is 3 in a game that has `part_ids`.
        width: positions kept of each board. By default the budget decides.
    """

    width: int | None = static(default=None)
    _team: int = static(default=1)
    _keeps_record: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("width", self.width, 1)

    @property
    def name(self) -> str:
        return "beam" if self.rollout is None else "rollout-beam"

    @property
    def is_random(self) -> bool:
        return self.rollout is not None or guide_of(self.network).draws_moves

    def with_model(self, model: Any) -> Self:
        solver = self.replace(network=model)
        if self.rollout is None or guide_of(solver.network).look_ahead:
            return solver
        return self.replace(network=LookAhead(network=model, temperature=ROLLOUT_TEMPERATURE))

    def improver(self, env: Environment) -> Solver | None:
        return Annealing() if self.rollout is None and optional(env).edit_games else None

    def size_for(self, env: Environment, workload: Workload) -> Size:
        size = sizing.size_beam(self, env, workload, self.width, self.is_random)
        sized = self.replace(width=size.width, _team=size.team, _keeps_record=workload.keeps_record)
        is_wide = size.width * size.boards > _SLOW_TO_FINISH * workload.lanes
        return Size(sized, size.boards, team=size.team, stages=size.stages, finishes_slowly=is_wide)

    def init(self, env: Environment, task: Task, key: PRNGKeyArray) -> _BeamState:
        assert self.width is not None
        beam, trace = start_beam(env, self, task, self.width), None
        if self._keeps_record:
            trace = (jnp.zeros(beam.parent.shape, bool), jnp.zeros(beam.parent.shape, jnp.float32))
        if self._team > 1:
            key = jax.random.fold_in(key, jax.lax.axis_index(AXIS))
        own_states = take(beam.above, slice(ceil_div(len(beam.score), self._team)))
        level = start_level(env, self, task.states, own_states, beam.positions.rest.shape[1])
        return _BeamState(beam, level, key, jnp.zeros_like(task.steps_left), jnp.float32(1), trace)

    def step(
        self, env: Environment, task: Task, state: _BeamState, effort: Effort
    ) -> tuple[_BeamState, Progress]:
        beam, boards = state.beam, len(task.steps_left)
        levels_left = self._levels_left(task, state)
        progress = 1 - levels_left / (
            env.max_steps - task.steps_left.max() + beam.depth + levels_left
        )
        work = effort.remaining + state.level.moves_tried
        spare = jnp.maximum(work - effort.overhead * levels_left, work / 4)
        max_moves = spare * sizing.share_of_level(self, env, progress, levels_left)

        positions, alive, instance = self._own_share(beam, instance_of(env, task.states))
        level, is_complete = expand(
            env,
            self,
            positions,
            beam.above,
            instance,
            alive,
            state.level,
            jax.random.fold_in(state.key, beam.depth),
            max_moves=jnp.where(effort.remaining > 0, max_moves, 0),
            pause_after=effort.now,
            at_least=ceil_div(boards, self._team),
        )
        moves_tried = level.moves_tried - state.level.moves_tried
        if self._team > 1:  # its members must agree on when to deepen, and when to pause
            moves_tried, is_open = jax.lax.pmax((moves_tried, ~is_complete * 1), AXIS)
            is_complete = is_open == 0
        state = state._replace(level=level)
        state = update_if(is_complete, lambda state: self._deepen(env, task, state), state)

        # Out of time, rollouts have an answer. Values go on while they promise to beat theirs.
        may_gain = (effort.remaining > 0) | (self.rollout is None) & state.beam.promising.any()
        return state, Progress(
            simulations=is_complete * state.expanded,
            work=moves_tried,
            is_done=is_complete & ~(state.beam.alive.any() & may_gain),
            levels=is_complete.astype(jnp.int32) if self.rollout is None else 0,
            share_done=progress,
        )

    def best(self, state: _BeamState) -> Solution:
        return best_solution(state.beam)

    def _levels_left(self, task: Task, state: _BeamState) -> Float[Array, ""]:
        """An estimate. A game seldom ends in fewer moves than it has to choose from."""
        depth, horizon = state.beam.depth, task.steps_left.max()
        expected = jnp.where(task.expected_steps > 0, task.expected_steps, horizon)
        estimate = jnp.maximum(expected - depth, state.moves_per_position)
        return jnp.maximum(jnp.minimum(estimate, horizon - depth), 1)

    def _own_share(self, beam: Beam, instance: Any) -> tuple[Any, Bool[Array, " P"], Any]:
        """This member's positions, which of them are alive, and their instances."""
        if self._team == 1:
            return beam.positions, beam.alive, instance
        slots, boards = len(beam.score), len(beam.finish.score)
        own = jnp.arange(0, slots, self._team, dtype=jnp.int32) + jax.lax.axis_index(AXIS)
        alive = beam.alive.at[own].get(mode="fill", fill_value=False)
        boards_in_turn = (own[0] + self._team * jnp.arange(boards)) % boards
        return (
            take(beam.positions, jnp.minimum(own, slots - 1)),
            alive,
            take(instance, boards_in_turn),
        )

    def _deepen(self, env: Environment, task: Task, state: _BeamState) -> _BeamState:
        beam, level, trace = state.beam, state.level, state.trace
        found, states = level.found, level.states
        axis = AXIS if self._team > 1 else None
        if axis:
            of_all = ungrouped(jax.lax.all_gather((found, states), axis, axis=1))
            found, states = take(of_all, slice(len(beam.score)))
        is_expanded = found.tried > 0
        if trace is not None:
            value = beam.score + jnp.maximum(found.continuing.q[:, 0], found.ending.q[:, 0])
            trace = (trace[0].at[beam.depth].set(is_expanded), trace[1].at[beam.depth].set(value))
        expanded = is_expanded.reshape(-1, len(task.steps_left)).sum(0, dtype=jnp.int32)
        return state._replace(
            beam=deepen(env, self, beam, found, states, axis),
            level=start_level(env, self, task.states, level.states, beam.positions.rest.shape[1]),
            expanded=expanded,
            moves_per_position=found.tried.sum(dtype=jnp.float32) / jnp.maximum(expanded.sum(), 1),
            trace=trace,
        )

    def record(
        self, env: Environment, state: _BeamState, fetch: Callable[[Any], Any], lane: int
    ) -> record.SearchRecord:
        assert state.trace is not None
        beam = state.beam
        boards, depth = len(fetch(state.expanded)), max(int(fetch(beam.depth)), 1)
        fields = (beam.parent, beam.action, *state.trace)
        parent, action, is_expanded, value = (fetch(x)[:, lane::boards] for x in fields)
        levels = [
            record.BeamLevel(parent[t - 1] // boards, action[t - 1], is_expanded[t], value[t])
            for t in range(depth)
        ]
        return record.of_beam(levels, env.num_actions)
