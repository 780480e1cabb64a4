"""Puts every game that succeeds above every game that fails, for all searches alike.

A game may say which positions are goals and which are infeasible. The searches know only rewards,
so `solve` gives them the same game with a penalty for failure that no score can outweigh.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base.pytree import PyTree, take
from mcts_jax.environment import Environment, State, States, batched
from mcts_jax.environment.instance import batch_size, repeat_states
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search.moves.replay import replay
from mcts_jax.search.moves.solution import Solution

_PENALTY = 2.0**50  # its square still fits in float32, as a variance of scores must
_SCORE_SHARE = 1 / 256  # of the penalty, for each factor of e in a failed game's score

_OF_A_POSITION = ("observe", "canonical_actions", "leftover", "part_ids", "move_codes")


class Attempt(NamedTuple):
    """A position, and what a failure there is ranked by."""

    position: State
    steps: Int[Array, ""]
    score: Float[Array, ""]

    def __getattr__(self, name: str) -> Any:
        """A user's own evaluator or solver may read the fields of the game's state."""
        if name.startswith("_") or name in ("shape", "dtype"):
            raise AttributeError(name)
        return getattr(self.position, name)


class WithGoals(PyTree):
    """A game that ends at a goal or an infeasible position, and pays for ending without success.

    The penalty grows with the game's `leftover`, or else with the steps that it had left. Among
    failures that are equal in this, the higher score is better. So a search can climb to a success.
    """

    game: TracedGame

    @property
    def num_actions(self) -> int:
        return self.game.env.num_actions

    @property
    def max_steps(self) -> int:
        return self.game.env.max_steps

    def init(self, key: PRNGKeyArray) -> Attempt:
        return Attempt(self.game.env.init(key), jnp.int32(0), jnp.float32(0))

    def legal_actions(self, state: Attempt) -> Bool[Array, " A"]:
        return self.game.env.legal_actions(state.position) & ~self._is_decided(state.position)

    def is_over(self, state: Attempt) -> Bool[Array, ""]:
        has_no_move = batched.are_over(self.game.env, take(state.position, None))[0]
        return has_no_move | self._is_decided(state.position)

    def step(self, state: Attempt, action: Int[Array, ""]) -> tuple[Attempt, Float[Array, ""]]:
        position, reward = self.game.env.step(state.position, action)
        reward = batched.as_searched(jnp.asarray(reward))
        after = Attempt(position, state.steps + 1, state.score + reward)
        has_ended = self.is_over(after) | (after.steps >= self.max_steps)
        has_failed = has_ended & ~self.is_success(position)
        return after, reward - jnp.where(has_failed, self._penalty(after), 0)

    def state_id(self, state: Attempt) -> Any:
        return take(batched.identities(self.game.env, take(state.position, None)), 0)

    def is_success(self, position: State) -> Bool[Array, ""]:
        """For a game that ends there."""
        is_goal = self._holds("is_goal", position, otherwise=True)
        return is_goal & ~self._holds("is_infeasible", position, otherwise=False)

    def __getattr__(self, name: str) -> Any:
        """The game's other members, made to take an `Attempt`."""
        if name.startswith("_") or name == "game":
            raise AttributeError(name)
        member = getattr(self.game.env, name)
        if member is None:
            return None
        if name in _OF_A_POSITION:
            return lambda state: member(state.position)
        adapted = {
            "reseed": lambda state, key: state._replace(position=member(state.position, key)),
            "sample_actions": self._sample_actions,
            "rollout": self._rollout,
            "edit_games": self._edit_games,
        }
        return adapted.get(name, member)

    def seen_through(self, view: Callable[[Environment], Environment]) -> Environment:
        return _Observed(view(self.game.env))  # type: ignore[return-value]

    def _is_decided(self, position: State) -> Bool[Array, ""]:
        is_goal = self._holds("is_goal", position, otherwise=False)
        return is_goal | self._holds("is_infeasible", position, otherwise=False)

    def _holds(self, test: str, position: State, *, otherwise: bool) -> Bool[Array, ""]:
        holds = getattr(environment.optional(self.game.env), test)
        return jnp.asarray(otherwise if holds is None else holds(position))

    def _penalty(self, state: Attempt) -> Float[Array, ""]:
        leftover = environment.optional(self.game.env).leftover
        distance = leftover(state.position) if leftover else self.max_steps - state.steps
        score = jnp.nan_to_num(state.score)
        merit = _SCORE_SHARE * jnp.sign(score) * jnp.log1p(jnp.abs(score))
        return _PENALTY * (1 + jnp.maximum(jnp.float32(distance), 0) - merit)

    def _sample_actions(self, states: Attempt, key: PRNGKeyArray, **options: Any) -> Array:
        sample = environment.member(self.game.env, "sample_actions", "a look-ahead")
        is_decided = jax.vmap(self._is_decided)(states.position)
        return jnp.where(is_decided[:, None], -1, sample(states.position, key, **options))

    def _rollout(self, states: Attempt, key: PRNGKeyArray, **options: Any) -> tuple[Any, ...]:
        """The game's own rollouts know no goal, so their moves are played again."""
        rollout = environment.member(self.game.env, "rollout", "a playout")
        actions, _, lengths, _ = rollout(states.position, key, **options)
        games = replay(self, states, actions, lengths, self.max_steps)
        return games.actions, games.rewards, games.length, games.last_states

    def _edit_games(
        self, states: Attempt, actions: Int[Array, "B T"], key: PRNGKeyArray, *, count: int
    ) -> tuple[Array, Array, Array]:
        """The game's own edits know no goal, so their moves are played again."""
        edit = environment.member(self.game.env, "edit_games", "annealing")
        actions, _, lengths = edit(states.position, actions, key, count=count)
        games = replay(self, repeat_states(self, states, count), actions, lengths, self.max_steps)
        return games.actions, games.rewards, games.length


class _Observed(NamedTuple):
    """All that a network needs of a game."""

    game: Environment

    def observe(self, state: Attempt) -> Any:
        return environment.member(self.game, "observe", "a network")(state.position)


class Searched(NamedTuple):
    """A problem as the searches get it."""

    env: Environment
    states: States
    is_success: Bool[np.ndarray, " B"]  # of a game that ends before its first move
    failure: float  # any score up to this is that of a failed game

    def solved(self, solution: Solution, numbers: Any = slice(None)) -> Bool[np.ndarray, " K"]:
        """For solutions of some of the states."""
        has_moves = np.asarray(solution.length) > 0
        return (np.asarray(solution.score) > self.failure) & (has_moves | self.is_success[numbers])


def as_searched(env: Environment, states: States) -> Searched:
    count = batch_size(states)
    if not environment.has_goals(env):
        return Searched(env, states, np.ones(count, bool), -np.inf)
    with_goals = WithGoals(game=TracedGame.of(env))
    zeros: Any = np.zeros(count, np.int32)
    attempts = Attempt(states, steps=zeros, score=zeros.astype(np.float32))
    return Searched(with_goals, attempts, np.asarray(_successes(with_goals, states)), -_PENALTY / 2)


@jax.jit
def _successes(env: WithGoals, states: States) -> Bool[Array, " B"]:
    return jax.vmap(env.is_success)(states)
