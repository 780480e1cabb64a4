"""The search of each move, which can pause after any round, and that search as an expert."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from mcts_jax import play
from mcts_jax._base.pytree import select, update_if
from mcts_jax.environment import Environment
from mcts_jax.search import run
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.allocation import game_capacity, new_tree
from mcts_jax.search.engine.loop import LOOP_STATISTICS
from mcts_jax.search.result import SearchResult
from mcts_jax.search.run import GameSearch
from mcts_jax.search.trees.tree import NO_ACTION, Tree
from mcts_jax.solvers.expert import Act, Decision, Expert


class Thinking(NamedTuple):
    search: GameSearch  # paused; between two moves, that of the last
    is_under_way: Bool[Array, ""]
    last_action: Int[Array, " B"]  # whose subtree the next search may keep

    @classmethod
    def idle(cls, env: Environment, algorithm: Algorithm, games: play.Games, capacity: int) -> Self:
        """Before the first move. It only holds the place of a search, so none is compiled here."""
        tree = new_tree(env, games.states, algorithm, capacity)
        of_loop = {name: jnp.zeros_like(tree.value) for name in LOOP_STATISTICS}
        tree = tree.replace(statistics=tree.statistics | of_loop)
        no_action = jnp.full_like(games.played.length, NO_ACTION)
        shapes = jax.eval_shape(
            lambda: _begin(env, algorithm, games, tree, no_action, jax.random.key(0), jnp.int32(0))
        )
        search = jax.tree.map(jnp.zeros_like, shapes)
        search = search._replace(search=search.search._replace(tree=tree))
        return cls(search, jnp.bool(False), no_action)

    def begun(
        self,
        env: Environment,
        algorithm: Algorithm,
        games: play.Games,
        key: PRNGKeyArray,
        simulations: Int[Array, ""] | int,
    ) -> Self:
        """Starts the next move's search, unless one is under way."""

        def begin(last: GameSearch) -> GameSearch:
            tree, count = last.search.tree, jnp.int32(simulations)
            # Unless the roots depend on `last`, XLA evaluates them again after every pause.
            always = last.search.rounds >= 0
            roots = select(always[None], games, jax.tree.map(jnp.zeros_like, games))
            return _begin(env, algorithm, roots, tree, self.last_action, key, count)

        search = update_if(~self.is_under_way, begin, self.search)
        return self._replace(search=search, is_under_way=jnp.bool(True))

    def after_rounds(self, env: Environment, algorithm: Algorithm, rounds: Int[Array, ""]) -> Self:
        search = self.search.resumed(algorithm).go_on(env, algorithm, rounds)
        return self._replace(search=search.paused())

    def result(self, env: Environment, algorithm: Algorithm) -> SearchResult:
        return self.search.resumed(algorithm).result(env, algorithm)

    def after_move(self, action: Int[Array, " B"]) -> Self:
        return self._replace(is_under_way=jnp.bool(False), last_action=action)


def _begin(
    env: Environment,
    algorithm: Algorithm,
    games: play.Games,
    last_tree: Tree,
    last_action: Int[Array, " B"],
    key: PRNGKeyArray,
    simulations: Int[Array, ""],
) -> GameSearch:
    kept = play.keep(env, algorithm, last_tree, last_action, simulations)
    known, steps_left = play.solution_to_add(algorithm, games), play.steps_left(env, games)
    capacity = last_tree.capacity
    search = run.begin(
        env, games.states, key, algorithm, simulations, capacity, kept, known, steps_left
    )
    return search.paused()


@dataclasses.dataclass(frozen=True)
class TreeExpert(Expert):
    """Its work is counted in rounds of simulations."""

    algorithm: Algorithm
    simulations: int
    sampled_moves: Any  # how many opening moves are drawn from the policy, or None

    def init(self, env: Environment, games: play.Games) -> Thinking:
        capacity = game_capacity(env, self.algorithm, self.simulations, None)
        return Thinking.idle(env, self.algorithm, games, capacity)

    def reset(self, carry: Thinking, where: Array) -> Thinking:
        return carry._replace(last_action=jnp.where(where, NO_ACTION, carry.last_action))

    def act(
        self, env: Environment, carry: Thinking, games: play.Games, key: PRNGKeyArray, work: Array
    ) -> Act:
        algorithm, (search_key, draw_key) = self.algorithm, jax.random.split(key)
        thinking = carry.begun(env, algorithm, games, search_key, self.simulations)
        rounds_left = thinking.search.rounds_left(algorithm)
        rounds = jnp.minimum(rounds_left, jnp.ceil(work)).astype(jnp.int32)
        thinking = thinking.after_rounds(env, algorithm, rounds)

        # Concluding costs little beside a pause's worth of rounds, so it is done either way.
        result = thinking.result(env, algorithm)
        informed, best_action = play.commit(algorithm, games, result)
        action = best_action
        if self.sampled_moves is not None:
            action = play.sample_openings(
                games, action, result.policy, draw_key, self.sampled_moves
            )
        decision = Decision(
            action=action,
            best_action=best_action,
            policy=result.policy,
            visits=result.visits / jnp.maximum(result.visits.sum(-1, keepdims=True), 1),
            value=result.best_q,
        )
        is_decided = rounds == rounds_left
        thinking = thinking._replace(is_under_way=~is_decided, last_action=action)
        games = select(is_decided[None], informed, games)
        return Act(thinking, games, decision, is_decided, work=rounds + 1.0)
