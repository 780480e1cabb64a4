"""What plays a training run's games: the protocol, greedy play, and any solver's best game."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import play
from mcts_jax._base.pytree import update_if
from mcts_jax.environment import Environment, batched
from mcts_jax.search.moves.look_ahead import (
    LookAhead,
    best_q,
    draw_move,
    judge_moves,
    position_value,
)
from mcts_jax.search.moves.solution import Solution, after_moves
from mcts_jax.solvers.protocol import Effort, Size, best_within_horizon, run_steps, task_of

_SAMPLING_TEMPERATURE = 1.0


class Decision(NamedTuple):
    """What an expert says of one move in each of B games.

    Attributes:
        action: [B] the move that it plays.
        best_action: [B] the move that it prefers. It plays another only to explore.
        policy: [B A] the policy that its search recommends.
        visits: [B A] the share of its search that each move had.
        value: [B] the highest Q that it found, for the player to move.
    """

    action: Int[Array, " B"]
    best_action: Int[Array, " B"]
    policy: Float[Array, "B A"]
    visits: Float[Array, "B A"]
    value: Float[Array, " B"]

    @classmethod
    def certain(cls, env: Environment, action: Array, value: Array) -> "Decision":
        policy = jax.nn.one_hot(action, env.num_actions, dtype=jnp.float32)
        return cls(action, action, policy, policy, value)


class Act(NamedTuple):
    carry: Any
    games: play.Games  # with any better solution that the expert has found
    decision: Decision
    is_decided: Bool[Array, ""]  # if not, the decision means nothing, and it is asked again
    work: Float[Array, ""]


class Expert:
    """It takes no part in collectives, so devices never wait for each other's moves."""

    restarts_together: ClassVar[bool] = False  # whether new games must wait until all have ended

    def init(self, env: Environment, games: play.Games) -> Any:
        """What it carries from one call of `act` to the next."""
        return None

    def reset(self, carry: Any, where: Bool[Array, " B"]) -> Any:
        """Forgets the games that are being replaced by new ones."""
        return carry

    def act(
        self, env: Environment, carry: Any, games: play.Games, key: PRNGKeyArray, work: Array
    ) -> Act:
        """Thinks about the next move, for about so much `work`. `key` is that of the move."""
        raise NotImplementedError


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
        # Where every game that it found had a reward of −∞, any move is as good.
        any_move = batched.legal_masks(env, games.states).argmax(1).astype(jnp.int32)
        action = jnp.where(carry.best.found, action, any_move)
        decision = Decision.certain(env, action, carry.best.score - games.played.score)
        return Act(carry, games, decision, carry.is_done, work=jnp.where(was_done, 1, work))
