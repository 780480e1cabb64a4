"""Whole games: search, commit to a move, keep or reset the tree, remember the best solution."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base.meshes import on_any_mesh
from mcts_jax._base.pytree import (
    PyTree,
    any_lane,
    ceil_div,
    count_loop,
    most_of_any_lane,
    select,
    vary_together,
    while_loop,
)
from mcts_jax.environment import Environment, States, batched, goals
from mcts_jax.environment.conformance import prepare
from mcts_jax.environment.instance import batch_size
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search import allocation, run
from mcts_jax.search.algorithm import Algorithm, checked
from mcts_jax.search.moves.solution import Solution, after_moves, only_successes
from mcts_jax.search.per_root import for_each_tree
from mcts_jax.search.result import SearchResult
from mcts_jax.search.trees.subtree import subtree
from mcts_jax.search.trees.tree import NO_ACTION, Tree


class Games(PyTree):
    """B games of at most T moves, under way or finished.

    Attributes:
        states: [B ...] their present positions.
        finished: [B] whether each is over.
        played: the moves made so far, scored for the player who made the first.
        best: the best whole game seen; for two-player and stochastic games, `played`. It is not
            `found` where each game has failed.
        simulations: [B] how many were run while each game was unfinished.
        sign: [B] −1 where it is the second player's turn, and otherwise 1.
    """

    states: States
    finished: Bool[Array, " B"]
    played: Solution
    best: Solution
    simulations: Int[Array, " B"]
    sign: Float[Array, " B"]


class _Turn(NamedTuple):
    number: Int[Array, ""]
    games: Games
    tree: Tree | None  # what was kept of the last search


def play_games(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    *,
    num_simulations: int | Int[Array, "*B"],
    max_nodes: int | None = None,
) -> Games:
    """Plays each of B states to its end with a search at every move, as one XLA program.

    Args:
        env: the game.
        states: [B ...] its positions.
        key: one key for the whole batch.
        algorithm: see `mcts_jax.algorithms`.
        num_simulations: the simulations of a move, as one number or [B] one for each game. It may
            be traced if `max_nodes` is given.
        max_nodes: the size of each tree; by default, enough.

    Returns:
        The finished games. Their `best` is never worse than any game that a simulation finished.
    """
    game = prepare(env, states)
    search = checked_search(env, states, algorithm, num_simulations, max_nodes)
    return _play_games(game, states, key, *search)


def checked_search(
    env: Environment,
    states: States,
    algorithm: Algorithm,
    num_simulations: Any,
    max_nodes: int | None,
) -> tuple[Algorithm, Any, int]:
    """The algorithm and the simulations as the engine takes them, and the capacity of a tree."""
    roots, is_kept = batch_size(states), getattr(algorithm, "keep_tree", False)
    algorithm = checked(env, algorithm, is_kept=is_kept, roots=roots)
    num_simulations = for_each_tree(
        "num_simulations", num_simulations, roots, algorithm.parallelism.trees
    )
    capacity = allocation.game_capacity(env, algorithm, num_simulations, max_nodes)
    return algorithm, num_simulations, capacity


@on_any_mesh("states")
@functools.partial(jax.jit, static_argnames="capacity")
def _play_games(
    game: TracedGame,
    states: States,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    num_simulations: Int[Array, "*trees"],
    capacity: int,
) -> Games:
    env = game.env
    states, key = vary_together((goals.attempts(env, states), key), (game, algorithm))

    def unfinished(turn: _Turn) -> Array:
        return (turn.number < env.max_steps) & any_lane(~turn.games.finished)

    def move(key: PRNGKeyArray, turn: _Turn) -> _Turn:
        move_key = jax.random.fold_in(key, turn.number)
        result = search(env, turn.games, move_key, algorithm, num_simulations, capacity, turn.tree)
        games, action = commit(algorithm, turn.games, result)
        kept = keep(env, algorithm, result.tree, action, num_simulations)
        return _Turn(turn.number + 1, make_moves(env, games, action), kept)

    def play_once(key: PRNGKeyArray) -> Games:
        tree = (
            allocation.new_tree(env, states, algorithm, capacity) if algorithm.keep_tree else None
        )
        first = _Turn(jnp.int32(0), new_games(env, states), tree)
        return while_loop(unfinished, functools.partial(move, key), first, like=(key, game)).games

    def restart(number: Array, games: Games) -> Games:
        return _better_games(games, play_once(jax.random.fold_in(key, env.max_steps + number)))

    if not algorithm.restarts:
        return as_finished(env, play_once(key))
    games = count_loop(algorithm.restarts + 1, restart, new_games(env, states), like=key)
    return as_finished(env, games)


def _better_games(first: Games, second: Games) -> Games:
    """Of two plays of the same games, each one's better, with the simulations of both."""
    better = select(second.best.score > first.best.score, second, first)
    return better.replace(simulations=first.simulations + second.simulations)


@on_any_mesh("states")
def start_games(env: Environment, states: States) -> Games:
    """Games in which no move has been made yet, for `play_moves`.

    Args:
        env: the game.
        states: [B ...] its starting positions.

    Returns:
        The B games.
    """
    env = prepare(env, states).env
    return as_reported(env, new_games(env, goals.attempts(env, states)))


def as_reported(env: Environment, games: Games) -> Games:
    """With the game's own states and scores, where searches have had it `with_goals`."""
    if not environment.has_goals(env):
        return games
    return games.replace(
        states=games.states.position,
        played=games.played._replace(score=games.states.score),
        best=only_successes(env, games.states, games.best),
    )


def as_finished(env: Environment, games: Games) -> Games:
    """`as_reported`, with the `end_score` of the games that were over at their start."""
    reported, end_score = as_reported(env, games), environment.optional(env).end_score
    if end_score is None:
        return reported
    is_unplayed = games.finished & (games.played.length == 0)
    bonus = jnp.where(is_unplayed, batched.each(end_score, games.states), 0).astype(jnp.float32)
    played, best = (x._replace(score=x.score + bonus) for x in (reported.played, reported.best))
    return reported.replace(played=played, best=best)


def new_games(env: Environment, states: States) -> Games:
    finished = batched.are_over(env, states)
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


def search(
    env: Environment,
    games: Games,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    num_simulations: Int[Array, "*trees"],
    capacity: int,
    kept: Tree | None,
) -> SearchResult:
    """For the next move of each game."""
    known, horizon = solution_to_add(algorithm, games), steps_left(env, games)
    under_way = run.begin(
        env, games.states, key, algorithm, num_simulations, capacity, kept, known, horizon
    )
    return under_way.finish(env, algorithm)


def sample_openings(
    games: Games,
    actions: Int[Array, " B"],
    policy: Float[Array, "B A"],
    key: PRNGKeyArray,
    sampled_moves: Int[Array, ""] | int,
) -> Int[Array, " B"]:
    """`actions`, but moves drawn from `policy` in the games that have had fewer than so many."""
    drawn = jax.random.categorical(key, jnp.log(policy)).astype(jnp.int32)
    return jnp.where((games.played.length < sampled_moves) & ~games.finished, drawn, actions)


def commit(algorithm: Algorithm, games: Games, result: SearchResult) -> tuple[Games, Array]:
    """Takes in what a search found, and chooses each move [B] in the light of all searches."""
    games = games.replace(simulations=games.simulations + result.simulations)
    if result.solution is None:
        return games, result.action
    best = games.best.or_better(games.played.then(result.solution))
    action = result.action
    if algorithm.commit == "solution":
        # Every move so far has followed the best solution, so it still lies ahead.
        planned = after_moves(best, games.played.length).actions[:, 0]
        action = jnp.where(best.found & ~games.finished, planned, action)
    return games.replace(best=best), action


def steps_left(env: Environment, games: Games) -> Int[Array, " B"]:
    return jnp.where(games.finished, 0, env.max_steps - games.played.length)


def solution_to_add(algorithm: Algorithm, games: Games) -> Solution | None:
    """What is left of the best solution, where the game has not left it."""
    if not algorithm.add_best_solution:
        return None
    best, played = games.best, games.played
    step = jnp.arange(best.actions.shape[1], dtype=jnp.int32)[None]
    agrees = (best.actions == played.actions) | (step >= played.length[:, None])
    rest = after_moves(best, played.length)._replace(score=best.score - played.score)
    return select(agrees.all(1) & best.found, rest, Solution.none(*best.actions.shape))


def keep(
    env: Environment,
    algorithm: Algorithm,
    tree: Tree,
    actions: Int[Array, " B"],
    num_simulations: Int[Array, "*trees"] | int,
) -> Tree | None:
    """The subtrees below `actions`, with room for the next search, if the algorithm keeps any."""
    if not algorithm.keep_tree:
        return None
    room = ceil_div(num_simulations, algorithm.parallelism.trees) * (algorithm.new_nodes or 1)
    room *= allocation.nodes_a_move(env)
    if algorithm.add_best_solution:
        room += env.max_steps
    return subtree(tree, actions, room=room)


def follow(env: Environment, games: Games, solution: Solution) -> Games:
    """Plays the first `solution.length` of its moves."""

    def move(step: Array, games: Games) -> Games:
        actions = jnp.where(step < solution.length, solution.actions[:, step], NO_ACTION)
        return make_moves(env, games, actions)

    return count_loop(most_of_any_lane(solution.length), move, games, like=solution)


def make_moves(env: Environment, games: Games, actions: Int[Array, " B"]) -> Games:
    """Plays `actions` in the unfinished games."""
    return moves_and_outcomes(env, games, actions)[0]


def moves_and_outcomes(
    env: Environment, games: Games, actions: Int[Array, " B"]
) -> tuple[Games, Float[Array, " B"], Float[Array, " B"]]:
    """`make_moves`, the reward of the player who moved, and −1 where the turn passed or else 1."""
    actions = actions.astype(jnp.int32)
    live = ~games.finished & (actions != NO_ACTION)
    states, rewards, signs = batched.step_all(env, games.states, actions, live)
    finished = batched.are_over(env, states) | (steps_left(env, games) <= 1) | jnp.isneginf(rewards)
    move = Solution(actions[:, None], jnp.ones_like(actions), games.sign * rewards)
    played = games.played.then(move)
    best = played
    if environment.has_solutions(env):
        best = select(finished, games.best.or_better(played), games.best)
    after = games.replace(
        states=states, finished=finished, played=played, best=best, sign=games.sign * signs
    )
    return select(live, after, games), jnp.where(live, rewards, 0), jnp.where(live, signs, 1)
