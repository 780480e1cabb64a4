"""Small random games, and their exact values by expectiminimax in plain Python.

Few places recur along many paths, and only the horizon ends a game. All of a game is in its state,
so one compiled search plays many.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

PLACES, ACTIONS, STEPS = 4, 3, 3


def drawn(seed, place, action, what):
    """From 0 to 1008, alike for Python's integers and JAX's."""
    x = (seed * 7919 + place * 1013 + action * 211 + what * 5) % 10007
    return (x * x % 10007 * 31 + x) % 1009


def is_legal(seed, place, action):
    return (drawn(seed, place, action, 0) % 4 != 0) | (action == place % ACTIONS)


def outcome(seed, place, action, side):
    """The next place and the reward, on either side of a coin."""
    return drawn(seed, place, action, 1 + side) % PLACES, drawn(
        seed, place, action, 3 + side
    ) % 11 - 5


def heads_in_four(seed, place, action):
    return 1 + drawn(seed, place, action, 5) % 3


class Position(NamedTuple):
    seed: jax.Array
    scale: jax.Array
    place: jax.Array
    key: jax.Array


@dataclasses.dataclass(frozen=True)
class Solitaire:
    num_actions: int = ACTIONS
    max_steps: int = STEPS

    def init(self, key):
        return Position(jnp.int32(0), jnp.float32(1), jnp.int32(0), key)

    def legal_actions(self, state):
        return is_legal(state.seed, state.place, jnp.arange(ACTIONS))

    def step(self, state, action):
        key, side = state.key, 0
        if hasattr(self, "reseed"):
            key, coin = jax.random.split(key)
            side = jax.random.randint(coin, (), 0, 4) < heads_in_four(
                state.seed, state.place, action
            )
        place, reward = outcome(state.seed, state.place, action, side)
        return state._replace(place=place, key=key), reward * state.scale

    def observe(self, state):
        return jax.nn.one_hot(state.place, PLACES)

    @functools.cache  # noqa: B019
    def q_values(self, seed, place=0, steps=STEPS):
        """By action, at a scale of 1."""
        q = {}
        for action in (x for x in range(ACTIONS) if steps and is_legal(seed, place, x)):
            heads = heads_in_four(seed, place, action) / 4 if hasattr(self, "reseed") else 0
            q[action] = 0
            for side, chance in enumerate((1 - heads, heads)):
                after, reward = outcome(seed, place, action, side)
                sign = -1 if hasattr(self, "player") and after % 2 != place % 2 else 1
                rest = max(self.q_values(seed, after, steps - 1).values(), default=0)
                q[action] += chance * (reward + sign * rest)
        return q

    def clear_seeds(self, count, margin=1.5):
        """Games whose best first move stands out, and is not the one that pays most at once."""
        found = []
        for seed in range(10_000):
            q, at_once = self.q_values(seed), self.q_values(seed, steps=1)
            best, *others = sorted(q, key=q.get, reverse=True)
            if (
                others
                and q[best] - q[others[0]] >= margin
                and at_once[best] < max(at_once.values())
            ):
                found.append(seed)
            if len(found) == count:
                return found


class Duel(Solitaire):
    def player(self, state):
        return state.place % 2


class Gamble(Solitaire):
    def reseed(self, state, key):
        return state._replace(key=key)


class DuelWithDice(Duel, Gamble):
    pass


def positions(seeds, scales=1.0):
    seeds = jnp.array(seeds, jnp.int32)
    scales = jnp.broadcast_to(jnp.array(scales, jnp.float32), seeds.shape)
    return Position(seeds, scales, 0 * seeds, jax.random.split(jax.random.key(1), len(seeds)))
