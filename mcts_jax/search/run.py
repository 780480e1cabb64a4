"""Searches a batch of positions."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base.meshes import on_any_mesh
from mcts_jax._base.pytree import ceil_div, most_of_any_lane, repeat, require_range, vary_together
from mcts_jax.environment import Environment, States, batched, goals
from mcts_jax.environment.conformance import prepare
from mcts_jax.environment.instance import batch_size, instance_of
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search.algorithm import Algorithm, checked
from mcts_jax.search.allocation import game_capacity, new_tree, nodes_a_move, tree_shapes
from mcts_jax.search.engine import loop
from mcts_jax.search.engine.chance_simulator import ChanceSimulator
from mcts_jax.search.engine.game_simulator import GameSimulator
from mcts_jax.search.kept import only_of, resized
from mcts_jax.search.moves.solution import Solution, only_successes, verified
from mcts_jax.search.per_root import for_each_tree
from mcts_jax.search.result import SearchResult, conclude
from mcts_jax.search.trees.edges import Context
from mcts_jax.search.trees.storage import as_arrays
from mcts_jax.search.trees.tree import Tree


def run_search(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    *,
    num_simulations: int | Int[Array, "*B"],
    max_nodes: int | None = None,
    tree: Tree | None = None,
    solution: Solution | None = None,
    steps_left: int | Int[Array, " B"] | None = None,
) -> SearchResult:
    """Searches from each of B states, as one XLA program.

    Args:
        env: the game.
        states: [B ...] its positions.
        key: one key for the whole batch.
        algorithm: see `mcts_jax.algorithms`.
        num_simulations: one number of simulations for all roots, or [B] one for each. It may be
            traced if `max_nodes` or `tree` is given.
        max_nodes: the size of each tree; by default, enough. A full tree stops growing, and its
            simulations go on from the leaves that it has.
        tree: what `subtree` kept of the last search, in place of an empty tree. A root that is not
            its tree's own, as after a reset, starts a new one. It keeps its size unless `max_nodes`
            is given.
        solution: a known game from each root. Its moves become nodes before the search begins. It
            is replayed first, and left out where it is no whole game of its root.
        steps_left: moves from each root until the horizon ends the game; by default `max_steps`.

    Returns:
        For each root the move to play, the statistics behind it, and the best solution seen.
    """
    if solution is not None and isinstance(algorithm, Algorithm):
        algorithm = algorithm.replace(add_best_solution=True)
    game, roots = prepare(env, states), batch_size(states)
    algorithm = checked(env, algorithm, is_kept=tree is not None, roots=roots)
    num_simulations = for_each_tree(
        "num_simulations", num_simulations, roots, algorithm.parallelism.trees
    )
    _check_sizes(roots, algorithm, tree, solution)
    if tree is not None and max_nodes is None:
        max_nodes = tree.capacity
    capacity = game_capacity(env, algorithm, num_simulations, max_nodes)
    require_range("steps_left", steps_left, 0)
    steps_left = env.max_steps if steps_left is None else steps_left
    steps_left = for_each_tree("steps_left", steps_left, roots)
    return _run_search(
        game, states, key, algorithm, num_simulations, capacity, tree, solution, steps_left
    )


@on_any_mesh("states")
def empty_tree(
    env: Environment,
    states: States,
    algorithm: Algorithm,
    *,
    num_simulations: int,
    max_nodes: int | None = None,
) -> Tree:
    """Trees without nodes, such as for the first turn of a `scan` that carries kept trees.

    Args:
        env: the game.
        states: [B ...] any of its positions.
        algorithm: the algorithm that will search them.
        num_simulations: the simulations of each search.
        max_nodes: the size of each tree; by default, room for a search and for as much again.

    Returns:
        B trees with the shapes of those that `run_search` and `subtree` then return.
    """
    env = prepare(env, states).env
    algorithm = checked(env, algorithm, is_kept=True, roots=batch_size(states))
    capacity = game_capacity(env, algorithm.replace(keep_tree=True), num_simulations, max_nodes)
    return vary_together(new_tree(env, goals.attempts(env, states), algorithm, capacity), states)


def _check_sizes(
    roots: int, algorithm: Algorithm, tree: Tree | None, solution: Solution | None
) -> None:
    if tree is not None and tree.batch_size != (trees := roots * algorithm.parallelism.trees):
        raise ValueError(f"`tree` holds {tree.batch_size} trees, and this search needs {trees}")
    if solution is not None and len(solution.actions) != roots:
        raise ValueError(f"`solution` has {len(solution.actions)} games, for {roots} states")


@on_any_mesh("states")
@functools.partial(jax.jit, static_argnames="capacity")
def _run_search(
    game: TracedGame,
    states: States,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    num_simulations: Int[Array, "*trees"],
    capacity: int,
    kept: Tree | None,
    known: Solution | None,
    steps_left: Int[Array, "*B"],
) -> SearchResult:
    env = game.env
    steps_left = jnp.broadcast_to(jnp.minimum(steps_left, env.max_steps), batch_size(states))
    states = goals.attempts(env, states, steps=env.max_steps - steps_left)
    states, key = vary_together((states, key), (game, algorithm, kept, known, steps_left))
    if kept is not None:
        if kept.capacity != capacity:
            kept = resized(kept, like=tree_shapes(env, states, algorithm, capacity))
        kept = only_of(env, kept, states, repeat(steps_left, algorithm.parallelism.trees))
    known = known and verified(env, states, known, steps_left)
    search = begin(env, states, key, algorithm, num_simulations, capacity, kept, known, steps_left)
    result = search.finish(env, algorithm)
    if environment.has_goals(env) and result.solution is not None:
        return result.replace(solution=only_successes(env, states, result.solution))
    return result


class GameSearch(NamedTuple):
    """A search of a game's positions that is under way."""

    search: loop.Search
    known: Solution | None
    steps_left: Int[Array, " trees"]
    key: PRNGKeyArray  # the simulator's
    playout_steps: Int[Array, " trees"] | None  # of the roots' rollouts, if the evaluator has any

    def paused(self) -> "GameSearch":
        """As plain arrays, which can leave a program."""
        context: Any = self.search.context._asdict() | {"node_value": None, "statistics": None}
        search = self.search._replace(tree=as_arrays(self.search.tree), context=Context(**context))
        return self._replace(search=search)

    def resumed(self, algorithm: Algorithm) -> "GameSearch":
        context = self.search.context._replace(
            node_value=algorithm.node_value, statistics=algorithm._statistics
        )
        tree = loop.for_the_loop(self.search.tree, algorithm)
        return self._replace(search=self.search._replace(tree=tree, context=context))

    def rounds_left(self, algorithm: Algorithm) -> Int[Array, ""]:
        most = self.search.context.num_simulations.max()
        return loop.rounds_for(algorithm, most) - self.search.rounds

    def go_on(self, env: Environment, algorithm: Algorithm, rounds: Int[Array, ""]) -> "GameSearch":
        simulator = _simulator(env, algorithm, self.steps_left, self.key)
        depth = _max_depth(env, algorithm, self.search.tree.capacity)
        search = loop.run_rounds(simulator, algorithm, self.search, rounds, max_depth=depth)
        return self._replace(search=search)

    def finish(self, env: Environment, algorithm: Algorithm) -> SearchResult:
        rounds = most_of_any_lane(self.rounds_left(algorithm))
        return self.go_on(env, algorithm, rounds).result(env, algorithm)

    def result(self, env: Environment, algorithm: Algorithm) -> SearchResult:
        best = self.search.best
        solution = best and best.solution(self.search.tree, env.max_steps)
        return conclude(self.search, algorithm, solution, self.known)


def begin(
    env: Environment,
    states: States,
    key: PRNGKeyArray,
    algorithm: Algorithm,
    num_simulations: Int[Array, "*trees"],
    capacity: int,
    kept: Tree | None,
    known: Solution | None,
    steps_left: Int[Array, "*B"],
) -> GameSearch:
    """Evaluates the roots, and draws their noise."""
    chance_key, root_key, noise_key, search_key = jax.random.split(key, 4)
    simulator_key = jax.random.fold_in(search_key, 0)
    num_trees = algorithm.parallelism.trees
    steps_left = jnp.broadcast_to(steps_left, batch_size(states)).astype(jnp.int32)
    steps_left = repeat(jnp.minimum(steps_left, env.max_steps), num_trees)
    tree = kept or new_tree(env, states, algorithm, capacity)
    states = batched.reseed_all(env, repeat(states, num_trees), chance_key)
    tree = tree.replace(instance=instance_of(env, states), steps_left=steps_left)
    simulator = _simulator(env, algorithm, steps_left, simulator_key)
    if kept:
        tree = simulator.keep_outcomes(tree, states)

    root = simulator.evaluate(states, steps_left, root_key)
    tree, priors = simulator.refine_root(tree, root)
    priors, root_rank = algorithm.selection.prepare_root(priors, root.legal, noise_key)
    if algorithm.parallelism.divides_root:
        priors = algorithm.parallelism.root_shares(root.legal)
        root = root._replace(legal=priors > 0)
    search = loop.start(
        simulator,
        algorithm,
        tree,
        root._replace(evaluation=root.evaluation._replace(priors=priors)),
        root_rank,
        search_key,
        num_simulations=ceil_div(num_simulations, num_trees),
        max_depth=_max_depth(env, algorithm, capacity),
        depth_limit=nodes_a_move(env) * steps_left,
        is_kept=kept is not None or known is not None,
        known=known and repeat(known, num_trees),
    )
    playout, playout_steps = root.evaluation.playout, None
    if playout is not None:
        playout_steps = jnp.where(playout.finished, playout.length, steps_left).astype(jnp.int32)
    return GameSearch(search, known, steps_left, simulator_key, playout_steps)


def _simulator(
    env: Environment, algorithm: Algorithm, steps_left: Int[Array, " trees"], key: PRNGKeyArray
) -> GameSimulator:
    kind = ChanceSimulator if environment.is_stochastic(env) else GameSimulator
    return kind(env, algorithm, steps_left, key)


def _max_depth(env: Environment, algorithm: Algorithm, capacity: int) -> int:
    levels = nodes_a_move(env)
    fitting_moves = ceil_div(capacity - 1, levels)
    return levels * min(algorithm.max_depth or capacity, fitting_moves, env.max_steps)
