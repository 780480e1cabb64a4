"""Self-play for a training loop of the user's own: a fixed number of moves, as one program."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import play
from mcts_jax._base.meshes import on_any_mesh
from mcts_jax._base.pytree import require_range, select, vary_together
from mcts_jax.environment import Environment, States, batched, goals
from mcts_jax.environment.conformance import prepare
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search import allocation
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.trees.tree import NO_ACTION, Tree


class Trajectory(NamedTuple):
    """T moves in each of B lanes. When a lane's game ends, the next move is that of a new one.

    Attributes:
        states: [B T ...] the position before each move.
        action: [B T] the move that was played. It is NO_ACTION if a game was dealt with no move.
        policy: [B T A] the search's policy, to train on by `training.policy_loss`.
        value: [B T] what the search expected of the rest of the game, for the player to move.
        reward: [B T] the move's reward, for the player who moved. A move that ends in a failure
            brings the sum of its game's rewards below the score of any of these games.
        discount: [B T] 0 after a game's last move, −1 where the turn passed, and otherwise 1.
        is_last: [B T] whether the move ended its game.
        score: [B T] the game's rewards so far, this one included, for the player who began it.
        solved: [B T] whether the move ended its game, and not in a failure.
    """

    states: States
    action: Int[Array, "B T"]
    policy: Float[Array, "B T A"]
    value: Float[Array, "B T"]
    reward: Float[Array, "B T"]
    discount: Float[Array, "B T"]
    is_last: Bool[Array, "B T"]
    score: Float[Array, "B T"]
    solved: Bool[Array, "B T"]


def play_moves(
    env: Environment,
    games: play.Games,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    *,
    num_simulations: int | Int[Array, "*B"],
    num_moves: int,
    sampled_moves: int | Int[Array, ""] = 0,
    max_nodes: int | None = None,
) -> tuple[play.Games, Trajectory]:
    """Plays on in B games, with a search at every move. A game that ends makes way for a new one.

    Args:
        env: the game. Its `init` deals the new ones.
        games: what `start_games` or the last call returned.
        key: one key for the whole batch.
        algorithm: see `mcts_jax.algorithms`. A tree that it keeps is kept within this call.
        num_simulations: the simulations of a move, as one number or [B] one for each lane.
        num_moves: T, the moves that each lane makes.
        sampled_moves: how many opening moves of a game are drawn from the search's policy. Gumbel
            search explores without that.
        max_nodes: the size of each tree; by default, enough.

    Returns:
        The games as they then stand, and their moves.
    """
    if not isinstance(games, play.Games):
        raise TypeError("games must be `start_games(env, states)`, or what the last call returned")
    require_range("num_moves", num_moves, 1)
    game = prepare(env, games.states)
    algorithm, num_simulations, capacity = play.checked_search(
        env, games.states, algorithm, num_simulations, max_nodes
    )
    if algorithm.restarts:
        raise ValueError("self-play plays each game once, so it cannot have restarts")
    is_sampling = not isinstance(sampled_moves, int) or sampled_moves > 0
    if is_sampling and algorithm.commit == "solution":
        algorithm = algorithm.replace(commit="value")  # a sampled move leaves the solution
    numbers = (num_simulations, sampled_moves)
    return _play_moves(game, games, key, algorithm, *numbers, num_moves, capacity)


@on_any_mesh("games")
@functools.partial(jax.jit, static_argnames=("num_moves", "capacity"))
def _play_moves(
    game: TracedGame,
    games: play.Games,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    num_simulations: Int[Array, "*trees"],
    sampled_moves: Int[Array, ""],
    num_moves: int,
    capacity: int,
) -> tuple[play.Games, Trajectory]:
    env = game.env

    games = games.replace(
        states=goals.attempts(env, games.states, games.played.length, games.played.score)
    )

    def move(carry: tuple[play.Games, Tree | None], key: PRNGKeyArray) -> tuple[tuple, tuple]:
        before, tree = carry
        search_key, draw_key, deal_key = jax.random.split(key, 3)
        result = play.search(env, before, search_key, algorithm, num_simulations, capacity, tree)
        informed, action = play.commit(algorithm, before, result)
        action = play.sample_openings(before, action, result.policy, draw_key, sampled_moves)
        after, reward, sign = play.moves_and_outcomes(env, informed, action)
        record = Trajectory(
            states=goals.own_states(before.states),
            action=action,
            policy=result.policy,
            value=jnp.where(goals.holds_failure(env, result.value), result.best_q, result.value),
            reward=reward,
            discount=jnp.where(after.finished, 0, sign),
            is_last=after.finished,
            score=play.as_reported(env, after).played.score,
            solved=after.finished
            & goals.are_successes(env, after.states, after.played.length, after.played.score),
        )

        followed = jnp.where(after.finished, NO_ACTION, action)
        tree = play.keep(env, algorithm, result.tree, followed, num_simulations)
        new_games = play.new_games(env, batched.initial_states(env, deal_key, len(action)))
        return vary_together((select(after.finished, new_games, after), tree), key), (
            record,
            before.sign * before.played.score,
        )

    tree = None
    if algorithm.keep_tree:
        tree = allocation.new_tree(env, games.states, algorithm, capacity)
    games, tree, key = vary_together((games, tree, key), (game, algorithm))
    (games, _), moves = jax.lax.scan(move, (games, tree), jax.random.split(key, num_moves))
    moves, score_before = jax.tree.map(lambda by_move: by_move.swapaxes(0, 1), moves)
    is_move = moves.action != NO_ACTION
    reward, value = goals.learnable(env, moves.reward, moves.value, score_before, is_move)
    return play.as_reported(env, games), moves._replace(reward=reward, value=value)
