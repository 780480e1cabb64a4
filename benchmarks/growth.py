"""How much longer ten times the simulations take, in a game of ten moves."""

import dataclasses
import os
import time

import jax
import jax.numpy as jnp

import mcts_jax as mj

BUDGETS, REPEATS = (2_000, 20_000), 7


@dataclasses.dataclass(frozen=True)
class Wander:
    """Its moves cost almost nothing, so the tree's own work is what is timed."""

    num_actions: int = 6
    max_steps: int = 10

    def init(self, key: jax.Array) -> jax.Array:
        return jax.random.uniform(key)

    def legal_actions(self, place: jax.Array) -> jax.Array:
        return jnp.ones(self.num_actions, bool)

    def observe(self, place: jax.Array) -> jax.Array:
        return place[None]

    def step(self, place: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
        place = jnp.sin(1.7 * place + action)
        return place, place


def network(observations: jax.Array) -> tuple[None, jax.Array]:
    return None, observations[:, 0]


def seconds(algorithm: mj.Algorithm, simulations: int) -> float:
    def search(roots: jax.Array) -> jax.Array:
        key = jax.random.key(0)
        return mj.run_search(Wander(), roots, key, algorithm, num_simulations=simulations).policy

    roots, times = jnp.zeros(2), []
    program = jax.jit(search).lower(roots).compile()
    for _ in range(REPEATS):
        began = time.perf_counter()
        program(roots).block_until_ready()
        times.append(time.perf_counter() - began)
    return min(times)


if __name__ == "__main__":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # XLA's threads would only add noise
    searches = {
        "uct": mj.algorithms.uct(),
        "uct with transpositions": mj.algorithms.uct(transpositions=True),
        "mpv-mcts": mj.algorithms.mpv_mcts(network, network),
    }
    for name, algorithm in searches.items():
        short, long = (seconds(algorithm, budget) for budget in BUDGETS)
        print(f"{name}: {short:.3f} s, then {long:.3f} s, which is {long / short:.1f} times")
