"""Replays games on the host: those that a search builds on, and those whose scores it reports."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from mcts_jax import environment
from mcts_jax.environment import Environment, States
from mcts_jax.environment.instance import batch_size, one_state
from mcts_jax.environment.traced import TracedGame, cached_by_game
from mcts_jax.search.moves.replay import Replayed, replay
from mcts_jax.search.moves.solution import Solution, none_on_host

_MOST_EXACT = 2**24  # float32 holds every whole number up to this


def as_reported(env: Environment, states: States, solution: Solution) -> Solution:
    if unsolved := int(np.sum(~solution.found)):
        warnings.warn(
            f"{unsolved} of {len(solution.score)} states have no solution, and so no moves and a "
            "score of -inf: the search found no whole game whose rewards are all finite. A reward "
            "of NaN counts as -inf",
            stacklevel=3,
        )
    return with_true_scores(env, states, solution)


def with_true_scores(env: Environment, states: States, solution: Solution) -> Solution:
    """A score that holds the penalty for a failure is large, so it too is found again."""
    is_large = np.abs(solution.score[solution.found]) >= _MOST_EXACT
    if is_large.any() or not np.can_cast(_reward_type(env), np.float32):
        solution = _with_exact_scores(env, states, solution)
    return _with_end_scores(env, states, solution)


@cached_by_game
def _reward_type(env: Environment) -> np.dtype:
    return jax.eval_shape(lambda state: env.step(state, jnp.int32(0))[1], one_state(env)).dtype


def _with_exact_scores(env: Environment, states: States, solution: Solution) -> Solution:
    """Searches add rewards in float32. The scores become float64 if that cannot hold them."""
    games, _ = replay_games(TracedGame.of(env), states, solution.actions, solution.length)
    if not np.array_equal(games.length, solution.length):  # its dice depend on the batch
        return solution
    rewards = np.asarray(games.rewards, np.float64)
    scores: Any = np.where(solution.found, rewards.sum(1), -np.inf)
    largest = max(np.abs(rewards).max(), np.abs(rewards.cumsum(1)).max())
    # Above that size, rewards in float32 may be whole only because they are rounded already.
    are_counts = (rewards == np.round(rewards)).all() and (
        games.rewards.dtype != np.float32 or np.abs(rewards).max() <= _MOST_EXACT
    )
    if are_counts and _MOST_EXACT < largest < np.inf:
        warnings.warn(
            f"scores reach {largest:,.0f}, and searches compare them in 32 bits, so a game that is "
            f"better by under {np.spacing(np.float32(largest)):g} for each move may have been "
            "missed. The scores reported are exact. Subtract a constant from the rewards, to bring "
            f"the scores within {_MOST_EXACT:,} of 0",
            stacklevel=5,
        )
    is_held = (scores.astype(np.float32) == scores).all()
    return solution._replace(score=scores.astype(np.float32) if is_held else scores)


def _with_end_scores(env: Environment, states: States, solution: Solution) -> Solution:
    """A game that is over at the start has no last move to carry its bonus or penalty."""
    is_unplayed = (solution.length == 0) & solution.found
    end_score = environment.optional(env).end_score
    if end_score is None or not np.any(is_unplayed):
        return solution
    end_scores = np.asarray(jax.jit(jax.vmap(end_score))(states), np.float32)
    score: Any = np.where(is_unplayed, end_scores, solution.score)
    return solution._replace(score=score)


def starting_games(
    env: Environment, states: States, start: Solution | Sequence[Sequence[int] | None] | None
) -> Solution:
    """Their scores are found again, and not trusted."""
    count = batch_size(states)
    given = none_on_host(count, env.max_steps)
    if start is None:
        return given
    environment.require_solutions(env, "start")
    games = _as_lists(start)
    if len(games) != count:
        raise ValueError(f"start has {len(games)} games, and there are {count} states")
    actions, lengths, _ = jax.tree.map(np.array, given)
    for number, moves in enumerate(games):
        if moves is not None and len(moves) > env.max_steps:
            raise ValueError(f"start's game {number + 1} has more than {env.max_steps} moves")
        if moves is not None:
            actions[number, : len(moves)], lengths[number] = moves, len(moves)

    replayed, played = jax.device_get(replay_games(TracedGame.of(env), states, actions, lengths))
    is_given = np.array([moves is not None for moves in games])
    for number in np.flatnonzero(is_given).tolist():
        if played.length[number] < lengths[number]:
            move = played.length[number] + 1
            raise ValueError(f"move {move} of start's game {number + 1} is illegal")
        if not replayed.is_over[number]:
            raise ValueError(f"start's game {number + 1} stops before the game is over")
    return played._replace(score=np.where(is_given, played.score, given.score))


def _as_lists(start: Any) -> list[Any]:
    if not isinstance(start, Solution):
        return list(start)
    games = zip(*jax.device_get(start), strict=True)
    return [None if score == -np.inf else actions[:length] for actions, length, score in games]


@jax.jit
def replay_games(
    game: TracedGame, states: States, actions: Int[Array, "B T"], lengths: Int[Array, " B"]
) -> tuple[Replayed, Solution]:
    games = replay(game.env, states, actions, lengths, game.env.max_steps)
    return games._replace(last_states=None), games.solution
