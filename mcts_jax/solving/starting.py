"""The moves that a search builds on: a caller's games, and the openings of a game's strategies."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from mcts_jax import environment
from mcts_jax.environment import Environment, States
from mcts_jax.environment.instance import batch_size
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search.moves.replay import Replayed, replay
from mcts_jax.search.moves.solution import Solution, none_on_host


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


def strategy_openings(env: Environment, states: States) -> list[Solution]:
    """One for each strategy. Its scores are −∞, since its games are not whole."""
    moves = np.asarray(_all_openings(TracedGame.of(env), states))[:, :, : env.max_steps]
    return [_as_opening(of_strategy, env.max_steps) for of_strategy in moves.swapaxes(0, 1)]


def _as_opening(moves: Int[np.ndarray, "B L"], max_steps: int) -> Solution:
    actions, _, score = jax.tree.map(np.array, none_on_host(len(moves), max_steps))
    actions[:, : moves.shape[1]] = moves
    length = np.logical_and.accumulate(moves >= 0, axis=1).sum(1, dtype=np.int32)
    return Solution(actions, length, score)


@jax.jit
def _all_openings(game: TracedGame, states: States) -> Int[Array, "B K L"]:
    return jax.lax.map(environment.member(game.env, "strategy_openings", "a stage"), states)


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
