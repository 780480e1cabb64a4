"""A game of one move, on which a selection rule can be followed by hand."""

import dataclasses

import jax
import jax.numpy as jnp

import mcts_jax as mj

REWARDS = (0.1, 0.55, 0.4, 0.7, 0.25)


@dataclasses.dataclass(frozen=True)
class Bandit:
    num_actions: int = len(REWARDS)
    max_steps: int = 1

    def init(self, key):
        return jnp.int32(0)

    def legal_actions(self, state):
        return jnp.full(self.num_actions, state == 0)

    def step(self, state, action):
        return state + 1, jnp.array(REWARDS)[action]


def visits_of(simulations, **choices):
    algorithm = mj.Algorithm(normalization=mj.NoNormalization(), **choices)
    root, key = jnp.zeros(1, jnp.int32), jax.random.key(0)
    result = mj.run_search(Bandit(), root, key, algorithm, num_simulations=simulations)
    return result.visits[0].tolist()
