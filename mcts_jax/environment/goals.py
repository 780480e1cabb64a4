"""Puts every game that succeeds above every game that fails, for all searches alike.

A game may say which positions are goals and which are infeasible. The searches know only rewards,
so they are given the same game with a penalty for failure that no score can outweigh. Their states
are then `Attempt`s. What they return has the game's own states and scores again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax._base.pytree import PyTree, take
from mcts_jax.environment import batched
from mcts_jax.environment.instance import batch_size, repeat_states
from mcts_jax.environment.protocol import Environment, State, States, has_goals, member, optional
from mcts_jax.environment.replay import replay
from mcts_jax.environment.traced import TracedGame

_PENALTY = 2.0**50
_SCORE_SHARE = 1 / 256  # of the penalty, for each factor of e in a failed game's score
_FINE_UNITS = 1024  # of the penalty, for a leftover of 1 that may have fractions
_INFINITE = 1e32  # a search holds a reward of −∞ as a number beyond this
_MOST_RETURNS = 2**16  # a mean of so many still shows whether one of them was a failure

_OF_A_POSITION = (
    *("observe", "canonical_actions", "leftover", "part_ids", "move_codes"),
    *("last_discount", "end_score"),
)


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
        return self.game.env.legal_actions(state.position) & ~self._is_decided(state)

    def is_over(self, state: Attempt) -> Bool[Array, ""]:
        has_no_move = batched.are_over(self.game.env, take(state.position, None))[0]
        return has_no_move | self._is_decided(state)

    def step(self, state: Attempt, action: Int[Array, ""]) -> tuple[Attempt, Float[Array, ""]]:
        position, reward = self.game.env.step(state.position, action)
        reward = batched.as_searched(jnp.asarray(reward))
        after = Attempt(position, state.steps + 1, state.score + reward)
        has_failed = self.is_over(after) & ~self.is_success(after)
        return after, reward - jnp.where(has_failed, self._penalty(after), 0)

    def state_id(self, state: Attempt) -> Any:
        return take(batched.identities(self.game.env, take(state.position, None)), 0)

    def is_success(self, state: Attempt) -> Bool[Array, ""]:
        """For a game that ends there."""
        is_goal = self._holds("is_goal", state, otherwise=True)
        return is_goal & ~self._holds("is_infeasible", state, otherwise=False)

    def __getattr__(self, name: str) -> Any:
        """The game's other members, made to take an `Attempt`."""
        if name.startswith("_") or name == "game":
            raise AttributeError(name)
        own = getattr(self.game.env, name)
        if own is None:
            return None
        if name in _OF_A_POSITION:
            return lambda state: own(state.position)
        adapted = {
            "reseed": lambda state, key: state._replace(position=own(state.position, key)),
            "sample_actions": self._sample_actions,
            "rollout": self._rollout,
            "edit_games": self._edit_games,
        }
        return adapted.get(name, own)

    def seen_through(self, view: Callable[[Environment], Environment]) -> Environment:
        return _Observed(view(self.game.env))  # type: ignore[return-value]

    def _is_decided(self, state: Attempt) -> Bool[Array, ""]:
        is_goal = self._holds("is_goal", state, otherwise=False)
        is_infeasible = self._holds("is_infeasible", state, otherwise=False)
        return is_goal | is_infeasible | (state.steps >= self.max_steps)

    def _holds(self, test: str, state: Attempt, *, otherwise: bool) -> Bool[Array, ""]:
        holds = getattr(optional(self.game.env), test)
        return jnp.asarray(otherwise if holds is None else holds(state.position))

    def _penalty(self, state: Attempt) -> Float[Array, ""]:
        leftover = optional(self.game.env).leftover
        distance = jnp.maximum(
            leftover(state.position) if leftover else self.max_steps - state.steps, 0
        )
        if jnp.issubdtype(distance.dtype, jnp.floating):  # which leaves no digits for the score
            return _PENALTY * (1 + _FINE_UNITS * jnp.float32(distance))
        score = jnp.nan_to_num(state.score)
        merit = _SCORE_SHARE * jnp.sign(score) * jnp.log1p(jnp.abs(score))
        return _PENALTY * (1 + jnp.float32(distance) - merit)

    def _sample_actions(self, states: Attempt, key: PRNGKeyArray, **options: Any) -> Array:
        sample = member(self.game.env, "sample_actions", "a look-ahead")
        is_decided = batched.each(self._is_decided, states)
        return jnp.where(is_decided[:, None], -1, sample(states.position, key, **options))

    def _rollout(self, states: Attempt, key: PRNGKeyArray, **options: Any) -> tuple[Any, ...]:
        """The game's own rollouts know no goal, so their moves are played again."""
        rollout = member(self.game.env, "rollout", "a playout")
        actions, _, lengths, _ = rollout(states.position, key, **options)
        games = replay(self, states, actions, lengths, self.max_steps)
        return games.actions, games.rewards, games.length, games.last_states

    def _edit_games(
        self, states: Attempt, actions: Int[Array, "B T"], key: PRNGKeyArray, *, count: int
    ) -> tuple[Array, Array, Array]:
        """The game's own edits know no goal, so their moves are played again."""
        edit = member(self.game.env, "edit_games", "annealing")
        actions, _, lengths = edit(states.position, actions, key, count=count)
        games = replay(self, repeat_states(self, states, count), actions, lengths, self.max_steps)
        return games.actions, games.rewards, games.length


class _Observed(NamedTuple):
    """All that a network needs of a game."""

    game: Environment

    def observe(self, state: Attempt) -> Any:
        return member(self.game, "observe", "a network")(state.position)


def with_goals(env: Environment) -> Environment:
    """The game as searches get it. The functions below take that."""
    return WithGoals(game=TracedGame.of(env)) if has_goals(env) else env


def attempts(env: Environment, states: States, steps: Any = 0, score: Any = 0) -> States:
    """The game's own states as searches get them, after so many steps and with such a score."""
    if not isinstance(env, WithGoals):
        return states
    count = batch_size(states)
    return Attempt(states, jnp.full(count, steps, jnp.int32), jnp.full(count, score, jnp.float32))


def own_states(states: States) -> States:
    return states.position if isinstance(states, Attempt) else states


def failure_bound(env: Environment) -> float:
    """A reward or a score up to this is that of a failure."""
    return -_PENALTY / 2 if isinstance(env, WithGoals) else -_INFINITE


def are_successes(
    env: Environment, states: States, length: Int[Array, " B"], score: Float[Array, " B"]
) -> Bool[Array, " B"]:
    """Of whole games. One without a move has paid no penalty, so its state must tell."""
    has_paid = ~(score > failure_bound(env))
    if not isinstance(env, WithGoals):
        return ~has_paid
    return ~has_paid & ((length > 0) | batched.each(env.is_success, states))


def holds_failure(env: Environment, value: Float[Array, "*moves"]) -> Bool[Array, "*moves"]:
    """Whether a search's value has a share of either player's failure in it."""
    return jnp.abs(value) > -failure_bound(env) / _MOST_RETURNS


def learnable(
    env: Environment,
    reward: Float[Array, "B T"],
    value: Float[Array, "B T"],
    score_before: Float[Array, "B T"],
    is_move: Bool[Array, "B T"],
) -> tuple[Float[Array, "B T"], Float[Array, "B T"]]:
    """Moves' rewards and searches' values, with a cost of failure that a network can learn.

    A failed game ends with a score below that of any of these games, and of one that goes on losing
    as they do until the horizon. It is lower still if the game was far from a success.
    """
    has_failed = is_move & (reward <= failure_bound(env))
    is_sound = is_move & ~has_failed
    usual_loss = jnp.where(is_sound, jnp.maximum(-reward, 0), 0).sum() / jnp.maximum(
        is_sound.sum(), 1
    )
    largest_score = jnp.where(is_sound, jnp.abs(score_before + reward), 0).max()
    cost = jnp.maximum(largest_score, env.max_steps * usual_loss)
    cost = jnp.where(cost > 0, cost, 1)

    is_ranked = has_failed & jnp.isfinite(reward)
    distance = jnp.where(is_ranked, reward / jnp.where(is_ranked, reward, -1).min(), 1)
    reward = jnp.where(has_failed, -cost * (1 + distance / 2) - score_before, reward)
    worst = 1.5 * cost + score_before
    is_lost = holds_failure(env, value) & (jnp.abs(value) > 4 * cost)
    return reward, jnp.where(is_lost, jnp.sign(value) * worst, value)
