"""Replays games on the host: those that a search builds on, and those whose scores it reports."""

import concurrent.futures
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from mcts_jax import environment
from mcts_jax.environment import Environment, States, goals
from mcts_jax.environment.instance import batch_size
from mcts_jax.environment.replay import replay
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search.moves.solution import Solution, none_on_host

_MOST_EXACT = 2**24  # float32 holds every whole number up to this
_ROUNDING = 1e-3  # the most that a sum in float32 loses, as a share of its terms


class Referee:
    """Adds up the rewards of some states' games again. Searches do that in 32 bits, with penalties.

    Its program compiles in the background, beside those of the search.
    """

    def __init__(self, env: Environment, attempts: States) -> None:
        self._env, self._largest_count = env, 0.0
        self._arguments = (TracedGame.of(env), goals.own_states(attempts))
        none = none_on_host(batch_size(attempts), env.max_steps)
        program = _rewards_of.lower(*self._arguments, none.actions, none.length)
        compiler = concurrent.futures.ThreadPoolExecutor(1)
        self._program = compiler.submit(program.compile)
        compiler.shutdown(wait=False)

    def judge(self, found: Solution) -> tuple[Solution, Bool[np.ndarray, " B"]]:
        """With true scores, and whether each is a success. They are float64 if they need it."""
        rewards, unplayed, is_success = jax.device_get(
            self._program.result()(*self._arguments, found.actions, found.length)
        )
        exact = rewards.astype(np.float64)
        scores = np.where(found.found, np.where(found.length, exact.sum(1), unplayed), -np.inf)
        is_success = is_success | (found.length > 0)
        is_success &= found.score > goals.failure_bound(goals.with_goals(self._env))
        if environment.is_stochastic(self._env):  # some generators' dice depend on the batch
            with np.errstate(invalid="ignore"):
                differs = np.abs(scores - found.score) > _ROUNDING * np.abs(exact).sum(1)
            scores = np.where(differs & is_success & (found.length > 0), found.score, scores)

        # Above that size, rewards in float32 may be whole only because they are rounded already.
        is_rounded = rewards.dtype == np.float32 and np.abs(exact).max() > _MOST_EXACT
        if (exact == np.round(exact)).all() and not is_rounded:
            self._largest_count = max(np.abs(exact).max(), np.abs(exact.cumsum(1)).max())
        is_small = np.abs(scores[found.found]).max(initial=0) < _MOST_EXACT
        is_held = (scores.astype(np.float32) == scores).all()
        if is_held or (is_small and rewards.dtype != np.float64):
            scores = scores.astype(np.float32)
        return found._replace(score=scores), is_success  # type: ignore[arg-type]

    def warn(self, solution: Solution) -> None:
        """Of what the last games that it judged may lack."""
        if unsolved := int(np.sum(~solution.found)):
            warnings.warn(
                f"{unsolved} of {len(solution.score)} states have no solution, and so no moves and "
                "a score of -inf: the search found no whole game whose rewards are all finite. A "
                "reward of NaN counts as -inf",
                stacklevel=3,
            )
        if _MOST_EXACT < (largest := self._largest_count) < np.inf:
            warnings.warn(
                f"scores reach {largest:,.0f}, and searches compare them in 32 bits, so a game "
                f"that is better by under {np.spacing(np.float32(largest)):g} for each move may "
                "have been missed. The scores reported are exact. Subtract a constant from the "
                f"rewards, to bring the scores within {_MOST_EXACT:,} of 0",
                stacklevel=3,
            )


@jax.jit
def _rewards_of(
    game: TracedGame, states: States, actions: Int[Array, "B T"], lengths: Int[Array, " B"]
) -> tuple[Shaped[Array, "B T"], Shaped[Array, " B"], Bool[Array, " B"]]:
    """Of legal moves. And if no move were made, each state's score and whether it succeeds."""
    env = game.env
    rewards = replay(env, states, actions, lengths, env.max_steps, is_legal=True).rewards
    zeros, searched = jnp.zeros_like(lengths), goals.with_goals(env)
    end_score = environment.optional(env).end_score
    is_success = goals.are_successes(searched, goals.attempts(searched, states), zeros, zeros)
    return rewards, jax.vmap(end_score)(states) if end_score else zeros, is_success


def starting_games(
    game: TracedGame, states: States, start: Solution | Sequence[Sequence[int] | None] | None
) -> Solution:
    """Their scores are found again, and not trusted."""
    env, count = game.env, batch_size(states)
    given = none_on_host(count, env.max_steps)
    if start is None:
        return given
    environment.require_solutions(env, "start")
    games = _as_lists(start)
    if len(games) != count:
        raise ValueError(f"start has {len(games)} games, and there are {count} states")
    actions, lengths, _ = jax.tree.map(np.array, given)
    for number, moves in enumerate(games):
        if moves is None:
            continue
        if len(moves) > env.max_steps:
            raise ValueError(f"start's game {number + 1} has more than {env.max_steps} moves")
        actions[number, : len(moves)] = np.clip(moves, -1, env.num_actions)
        lengths[number] = len(moves)
        if np.any(np.mod(moves, 1)):
            raise ValueError(f"the actions of start's game {number + 1} must be whole numbers")

    played, is_over = jax.device_get(_replay_games(game, states, actions, lengths))
    is_given = np.array([moves is not None for moves in games])
    for number in np.flatnonzero(is_given).tolist():
        if played.length[number] < lengths[number]:
            move = played.length[number] + 1
            raise ValueError(f"move {move} of start's game {number + 1} is illegal")
        if not is_over[number]:
            raise ValueError(f"start's game {number + 1} stops before the game is over")
    return played._replace(score=np.where(is_given, played.score, given.score))


def _as_lists(start: Any) -> list[Any]:
    if not isinstance(start, Solution):
        return list(start)
    games = zip(*jax.device_get(start), strict=True)
    return [None if score == -np.inf else actions[:length] for actions, length, score in games]


@jax.jit
def _replay_games(
    game: TracedGame, states: States, actions: Int[Array, "B T"], lengths: Int[Array, " B"]
) -> tuple[Solution, Bool[Array, " B"]]:
    games = replay(game.env, states, actions, lengths, game.env.max_steps)
    return Solution(games.actions, games.length, games.score), games.is_over
