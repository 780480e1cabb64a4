"""Checks the games that a search is to build on. Their scores are found again, and not trusted."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from mcts_jax import environment, play
from mcts_jax._base.pytree import count_loop
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import batch_size
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search.moves.solution import Solution, none_on_host
from mcts_jax.search.trees.tree import NO_ACTION


def starting_games(
    env: Environment, states: States, start: Solution | Sequence[Sequence[int] | None] | None
) -> Solution:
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

    played, is_finished = jax.device_get(_replay(TracedGame.of(env), states, actions, lengths))
    is_given = np.array([moves is not None for moves in games])
    for number in np.flatnonzero(is_given).tolist():
        if played.length[number] < lengths[number]:
            move = played.length[number] + 1
            raise ValueError(f"move {move} of start's game {number + 1} is illegal")
        if not is_finished[number]:
            raise ValueError(f"start's game {number + 1} stops before the game is over")
    return played._replace(score=np.where(is_given, played.score, given.score))


def _as_lists(start: Any) -> list[Any]:
    if not isinstance(start, Solution):
        return list(start)
    games = zip(*jax.device_get(start), strict=True)
    return [None if score == -np.inf else actions[:length] for actions, length, score in games]


@jax.jit
def _replay(
    game: TracedGame, states: States, actions: Int[Array, "B T"], lengths: Int[Array, " B"]
) -> tuple[Solution, Bool[Array, " B"]]:
    """Plays each game as far as its moves are legal. It returns those, and which games are over."""
    env, lane = game.env, jnp.arange(len(lengths))

    def move(step: Array, games: play.Games) -> play.Games:
        action = actions[:, step]
        is_due = (games.played.length == step) & (step < lengths) & (action >= 0)
        if (canonical := batched.canonical_actions(env, games.states)) is not None:
            action = canonical.at[lane, action].get(mode="fill", fill_value=env.num_actions)
        legal = batched.legal_masks(env, games.states)
        is_legal = legal.at[lane, action].get(mode="fill", fill_value=False)
        return play.make_moves(env, games, jnp.where(is_due & is_legal, action, NO_ACTION))

    games = count_loop(lengths.max(), move, play.start_games(env, states))
    return games.played, games.finished
