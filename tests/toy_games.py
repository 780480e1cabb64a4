"""Small games whose every number is a hash, so that Python and JAX agree on them exactly."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mcts_jax import Evaluation, Evaluator

PRIME = 10007


def child_code(code, action):
    return (code * 131 + action * 977 + 7) % PRIME


def is_legal(code, action):
    return child_code(code, action) % 4 != 0


def reward_of(code):
    return code * 37 % 101 - 30.0


def value_of(code):
    return (code * 53 % PRIME) / 100 - 20


def weight_of(code, action):
    return 1.0 + child_code(code, action) * 29 % 997


class Place(NamedTuple):
    code: jax.Array
    depth: jax.Array


@dataclasses.dataclass(frozen=True)
class Maze:
    """A random tree with rewards on every edge, in which some actions are illegal."""

    num_actions: int = 4
    max_steps: int = 4

    def init(self, key):
        return Place(jax.random.randint(key, (), 0, PRIME, jnp.int32), jnp.int32(0))

    def legal_actions(self, state):
        actions = jnp.arange(self.num_actions, dtype=jnp.int32)
        return is_legal(state.code, actions) & (state.depth < self.max_steps)

    def step(self, state, action):
        code = child_code(state.code, action)
        return Place(code, state.depth + 1), reward_of(code)

    def observe(self, state):
        return jnp.stack([state.code / PRIME, state.depth / self.max_steps])

    def moves(self, code, depth):
        """In plain Python: the legal actions."""
        return [a for a in range(self.num_actions) if is_legal(code, a) and depth < self.max_steps]

    def optimum(self, code, depth=0):
        children = (child_code(code, action) for action in self.moves(code, depth))
        return max((reward_of(c) + self.optimum(c, depth + 1) for c in children), default=0)

    def replay(self, code, actions, depth=0):
        total = 0
        for action in actions:
            assert action in self.moves(code, depth)
            code, depth = child_code(code, action), depth + 1
            total += reward_of(code)
        assert not self.moves(code, depth)
        return total


def places(codes, depths=0):
    codes = jnp.array(codes, jnp.int32)
    return Place(codes, jnp.broadcast_to(jnp.array(depths, jnp.int32), codes.shape))


class Hashed(Evaluator):
    def __call__(self, env, states, legal, key, backup):
        actions = jnp.arange(env.num_actions, dtype=jnp.int32)[None]
        weights = jnp.where(legal, weight_of(states.code[:, None], actions), 0)
        priors = weights / jnp.maximum(weights.sum(-1, keepdims=True), 1)
        return Evaluation(priors, value_of(states.code))


class Ticket(NamedTuple):
    key: jax.Array
    is_over: jax.Array


@dataclasses.dataclass(frozen=True)
class Lottery:
    """Action 0 pays 3 for sure. Action 1 pays 10 one time in five, and is worth 2."""

    num_actions: int = 2
    max_steps: int = 1

    def init(self, key):
        return Ticket(key, jnp.array(False))

    def reseed(self, state, key):
        return state._replace(key=key)

    def legal_actions(self, state):
        return jnp.full(2, ~state.is_over)

    def step(self, state, action):
        prize = jnp.where(jax.random.uniform(state.key) < 0.2, 10.0, 0.0)
        return state._replace(is_over=jnp.array(True)), jnp.where(action == 0, 3.0, prize)


class Round(NamedTuple):
    distance: jax.Array  # the instance
    is_visited: jax.Array
    place: jax.Array


@dataclasses.dataclass(frozen=True)
class Errands:
    """Visit every place by the shortest way. Distances are whole numbers."""

    num_actions: int = 5

    @property
    def max_steps(self):
        return self.num_actions - 1

    def init(self, key):
        distance = jax.random.randint(key, (self.num_actions,) * 2, 1, 100).astype(jnp.float32)
        return Round(distance, jnp.arange(self.num_actions) == 0, jnp.int32(0))

    def legal_actions(self, state):
        return ~state.is_visited

    def step(self, state, action):
        after = state._replace(is_visited=state.is_visited.at[action].set(True), place=action)
        return after, -state.distance[state.place, action]

    def observe(self, state):
        return jnp.where(state.is_visited, 1, state.distance[state.place] / 100)

    def replay(self, distance, actions):
        """In plain Python."""
        assert sorted(actions) == list(range(1, self.num_actions))
        return -sum(float(distance[a][b]) for a, b in itertools.pairwise([0, *actions]))

    def optimum(self, distance):
        orders = itertools.permutations(range(1, self.num_actions))
        return max(self.replay(distance, order) for order in orders)
