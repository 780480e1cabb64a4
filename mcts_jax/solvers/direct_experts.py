"""The experts that have no tree: greedy play, and any solver's best game."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mcts_jax import play
from mcts_jax._base.pytree import update_if
from mcts_jax.environment import Environment
from mcts_jax.search.moves.look_ahead import (
    LookAhead,
    best_q,
    draw_move,
    judge_moves,
    position_value,
)
from mcts_jax.search.moves.solution import Solution, after_moves
from mcts_jax.solvers.expert import Act, Decision, Expert
from mcts_jax.solvers.protocol import Effort, Size
from mcts_jax.solvers.running import best_within_horizon, run_steps, task_of

_SAMPLING_TEMPERATURE = 1.0


@dataclasses.dataclass(frozen=True)
class GreedyPlay(Expert):
    """Plays the move of highest reward plus value. Of all experts it teaches most for its cost."""

    player: LookAhead
    sampled_moves: Any  # how many opening moves are drawn from a softmax, or None

    def act(
        self, env: Environment, carry: None, games: play.Games, key: PRNGKeyArray, work: Array
    ) -> Act:
        _, moves_key, draw_key = jax.random.split(key, 3)
        states, left = games.states, play.steps_left(env, games)
        moves = judge_moves(self.player, env, states, ~games.finished, moves_key, steps_left=left)
        value = position_value(self.player, env, states, moves, moves_key, steps_left=left)
        is_best = moves.q == best_q(moves)[:, None]
        index = jnp.argmax(is_best * (1 + moves.is_over), axis=1)  # a sure end before a guess
        if self.sampled_moves is not None:
            drawn = draw_move(moves, _SAMPLING_TEMPERATURE, draw_key)
            index = jnp.where(games.played.length < self.sampled_moves, drawn, index)
        decision = Decision.certain(env, moves.action_at(index), value)
        return Act(carry, games, decision, is_decided=jnp.bool(True), work=jnp.float32(1))


class _Solving(NamedTuple):
    state: Any  # the solver's
    is_begun: Bool[Array, ""]
    is_done: Bool[Array, ""]
    work_left: Float[Array, ""]
    best: Solution


@dataclasses.dataclass(frozen=True)
class Imitation(Expert):
    """A solver solves all games from their start, and its best moves are then played."""

    size: Size

    restarts_together: ClassVar = True

    def init(self, env: Environment, games: play.Games) -> _Solving:
        task = task_of(env, games)
        shapes = jax.eval_shape(lambda: self.size.solver.init(env, task, jax.random.key(0)))
        state, no = jax.tree.map(jnp.zeros_like, shapes), jnp.bool(False)
        return _Solving(state, no, no, jnp.float32(self.size.work), task.known)

    def reset(self, carry: _Solving, where: Array) -> _Solving:
        return carry._replace(is_begun=carry.is_begun & ~where.any())

    def act(
        self, env: Environment, carry: _Solving, games: play.Games, key: PRNGKeyArray, work: Array
    ) -> Act:
        solver, task = self.size.solver, task_of(env, games)

        def begin(carry: _Solving) -> _Solving:
            return self.init(env, games)._replace(
                state=solver.init(env, task, key), is_begun=jnp.bool(True)
            )

        def go_on(carry: _Solving) -> _Solving:
            effort = Effort(work, carry.work_left, overhead=jnp.float32(0))
            state, tally = run_steps(solver, env, task, carry.state, effort)
            best = best_within_horizon(solver, task, state)
            return _Solving(
                state, carry.is_begun, tally.is_done, carry.work_left - tally.work, best
            )

        carry = update_if(~carry.is_begun, begin, carry)
        was_done = carry.is_done
        carry = update_if(~was_done, go_on, carry)
        action = after_moves(carry.best, games.played.length).actions[:, 0]
        decision = Decision.certain(env, action, carry.best.score - games.played.score)
        return Act(carry, games, decision, carry.is_done, work=jnp.where(was_done, 1, work))
