"""A plain function of the state, as a value network."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from mcts_jax.environment import Environment, State
from mcts_jax.search.moves.network import ObservingNetwork, as_pytree

Heuristic: TypeAlias = Callable[[State], Float[Array, ""]]
"""Estimates the rewards still to come from one position. For a distance to go, that is minus it."""


def as_network(heuristic: Heuristic) -> ObservingNetwork:
    """The heuristic takes the place of the game's `observe`, so the game needs none."""
    if not callable(heuristic):
        raise TypeError(f"heuristic must be a function of one state, not {heuristic!r}")
    return ObservingNetwork(network=as_pytree(_as_values), view=_View(heuristic))


@dataclasses.dataclass(frozen=True)
class _View:
    heuristic: Heuristic

    def __call__(self, env: Environment) -> Any:
        return _Estimating(self.heuristic)


class _Estimating(NamedTuple):
    heuristic: Heuristic

    def observe(self, state: State) -> Float[Array, ""]:
        value = jnp.asarray(self.heuristic(state), jnp.float32)
        if value.shape != ():
            raise ValueError(
                f"the heuristic must give one number for one state, not an array {value.shape}"
            )
        return value


def _as_values(estimates: Float[Array, " M"]) -> tuple[None, Float[Array, " M"]]:
    return None, estimates
