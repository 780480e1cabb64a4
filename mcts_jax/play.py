"""Whole games: search, commit to a move, keep or reset the tree, remember the best solution."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._pytree import PyTree, count_loop, select, while_loop
from mcts_jax.environment import Environment, States
from mcts_jax.search import run
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.result import SearchResult
from mcts_jax.search.solution import Solution
from mcts_jax.search.subtree import subtree
from mcts_jax.search.tree import NO_ACTION, Tree


class Games(PyTree):
    """B games of at most T moves, under way or finished.

    Attributes:
        states: [B ...] their present positions.
        finished: [B] whether each is over.
        played: the moves made so far, scored for the player who made the first.
        best: the best whole game seen; for two-player and stochastic games, `played`.
        simulations: [B] run while each game was unfinished.
        sign: [B] −1 where it is the second player's turn, and otherwise 1.
    """

    states: States
    finished: Bool[Array, " B"]
    played: Solution
    best: Solution
    simulations: Int[Array, " B"]
    sign: Float[Array, " B"]


class Turn(NamedTuple):
    """What `advance` needs to go on from."""

    games: Games
    tree: Tree | None


def play_games(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    *,
    num_simulations: int | Int[Array, ""],
    max_nodes: int | None = None,
) -> Games:
    """Plays each of B states to its end with a search at every move, as one XLA program.

    Args:
        env: the game.
        states: [B ...] its positions.
        key: one key for the whole batch.
        algorithm: see `mcts_jax.algorithms`.
        num_simulations: for each move. It may be traced if `max_nodes` is given.
        max_nodes: the size of each tree; by default, enough.

    Returns:
        The finished games. Their `best` is never worse than any game that a simulation finished.
    """
    run.check_combination(env, algorithm, is_kept=algorithm.keep_tree)
    run.check_batched(env, states)
    capacity = run.game_capacity(env, algorithm, num_simulations, max_nodes)
    return _play_games(env, states, key, algorithm, num_simulations, capacity)


@functools.partial(jax.jit, static_argnames=("env", "capacity"))
def _play_games(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    num_simulations: Int[Array, ""],
    capacity: int,
) -> Games:
    def unfinished(carry: tuple[Array, Turn]) -> Array:
        return (carry[0] < env.max_steps) & ~carry[1].games.finished.all()

    def play_once(key: PRNGKeyArray) -> Games:
        def move(carry: tuple[Array, Turn]) -> tuple[Array, Turn]:
            number, turn = carry
            move_key = jax.random.fold_in(key, number)
            return number + 1, advance(env, turn, move_key, algorithm, num_simulations, capacity)[0]

        start = (jnp.int32(0), first_turn(env, states, algorithm, capacity))
        return while_loop(unfinished, move, start, like=key)[1].games

    def restart(number: Array, games: Games) -> Games:
        return _better_games(games, play_once(jax.random.fold_in(key, env.max_steps + number)))

    if not algorithm.restarts:
        return play_once(key)
    return count_loop(algorithm.restarts + 1, restart, start_games(env, states), like=key)


def _better_games(first: Games, second: Games) -> Games:
    """Of two plays of the same games, each one's better, with the simulations of both."""
    better = select(second.best.score > first.best.score, second, first)
    return better.replace(simulations=first.simulations + second.simulations)


def start_games(env: Environment, states: States) -> Games:
    finished = environment.are_over(env, states)
    none = Solution.none(len(finished), env.max_steps)
    played = none._replace(score=jnp.zeros_like(none.score))
    return Games(
        states=states,
        finished=finished,
        played=played,
        best=select(finished, played, none),
        simulations=jnp.zeros_like(played.length),
        sign=jnp.ones_like(played.score),
    )


def first_turn(env: Environment, states: States, algorithm: Algorithm, capacity: int) -> Turn:
    tree = run.new_tree(env, states, algorithm, capacity) if algorithm.keep_tree else None
    return Turn(start_games(env, states), tree)


def advance(
    env: Environment,
    turn: Turn,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    num_simulations: Int[Array, ""] | int,
    capacity: int,
) -> tuple[Turn, SearchResult]:
    """Searches and makes one move in every unfinished game."""
    games, result = search_move(env, turn, key, algorithm, num_simulations, capacity)
    after = make_moves(env, games, result.action)
    return Turn(after, keep(env, result, algorithm, num_simulations)), result


def search_move(
    env: Environment,
    turn: Turn,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    num_simulations: Int[Array, ""] | int,
    capacity: int,
) -> tuple[Games, SearchResult]:
    """Searches, and chooses each move in the light of the best solution from any search so far."""
    games = turn.games
    result = run.run_search(
        env,
        games.states,
        key,
        algorithm,
        num_simulations=num_simulations,
        max_nodes=capacity,
        tree=turn.tree,
        solution=_rest_of_best(games) if algorithm.add_best_solution else None,
        steps_left=steps_left(env, games),
    )
    games = games.replace(simulations=games.simulations + result.simulations)
    if result.solution is None:
        return games, result
    best = games.best.or_better(games.played.then(result.solution))
    if algorithm.commit == "solution":
        # Every move so far has followed the best solution, so it still lies ahead.
        planned = jnp.take_along_axis(
            best.actions, games.played.length[:, None], axis=1, mode="clip"
        )
        result = result.replace(
            action=jnp.where(best.found & ~games.finished, planned[:, 0], result.action)
        )
    return games.replace(best=best), result


def steps_left(env: Environment, games: Games) -> Int[Array, " B"]:
    return jnp.where(games.finished, 0, env.max_steps - games.played.length)


def _rest_of_best(games: Games) -> Solution:
    """What is left of the best solution, where the game has not left it."""
    best, played = games.best, games.played
    step = jnp.arange(best.actions.shape[1], dtype=jnp.int32)[None]
    agrees = (best.actions == played.actions) | (step >= played.length[:, None])
    actions = jnp.take_along_axis(
        best.actions, step + played.length[:, None], axis=1, mode="fill", fill_value=NO_ACTION
    )
    rest = Solution(actions, best.length - played.length, best.score - played.score)
    return select(agrees.all(1) & best.found, rest, Solution.none(*actions.shape))


def keep(
    env: Environment, result: SearchResult, algorithm: Algorithm, num_simulations: Array | int
) -> Tree | None:
    if not algorithm.keep_tree:
        return None
    room = -(-num_simulations // algorithm.parallelism.trees) * (algorithm.new_nodes or 1)
    room *= run.nodes_a_move(env)
    if algorithm.add_best_solution and result.solution is not None:
        room += result.solution.actions.shape[1]
    return subtree(result.tree, result.action, room=room)


def follow(env: Environment, games: Games, solution: Solution) -> Games:
    """Plays the first `solution.length` of its moves."""

    def move(step: Array, games: Games) -> Games:
        actions = jnp.where(step < solution.length, solution.actions[:, step], NO_ACTION)
        return make_moves(env, games, actions)

    return count_loop(solution.length.max(), move, games, like=solution)


def make_moves(env: Environment, games: Games, actions: Int[Array, " B"]) -> Games:
    """Plays `actions` in the unfinished games."""
    actions = actions.astype(jnp.int32)
    live = ~games.finished & (actions != NO_ACTION)
    states, rewards, signs = environment.step_all(env, games.states, actions, live)
    finished = environment.are_over(env, states) | (steps_left(env, games) <= 1)
    move = Solution(actions[:, None], jnp.ones_like(actions), games.sign * rewards)
    played = games.played.then(move)
    best = played
    if environment.has_solutions(env):
        best = select(finished, games.best.or_better(played), games.best)
    after = games.replace(
        states=states, finished=finished, played=played, best=best, sign=games.sign * signs
    )
    return select(live, after, games)
