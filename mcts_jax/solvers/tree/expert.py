"""Tree search as an expert. It teaches its policy and its values, and not only its moves."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mcts_jax import play
from mcts_jax._base.pytree import select
from mcts_jax.environment import Environment
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.allocation import game_capacity
from mcts_jax.search.trees.tree import NO_ACTION
from mcts_jax.solvers.expert import Act, Decision, Expert
from mcts_jax.solvers.tree.thinking import Thinking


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
            value=jnp.where(result.visits > 0, result.q_values, -jnp.inf).max(-1),
        )
        is_decided = rounds == rounds_left
        thinking = thinking._replace(is_under_way=~is_decided, last_action=action)
        games = select(is_decided[None], informed, games)
        return Act(thinking, games, decision, is_decided, work=rounds + 1.0)
