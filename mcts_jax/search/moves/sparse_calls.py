"""Asks a network only about the positions whose answers will be read."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcts_jax._base.mapped import most_of_any_lane
from mcts_jax._base.platforms import cpu_or_accelerator, may_be_sharded
from mcts_jax._base.pytree import ceil_div, count_loop
from mcts_jax.environment import Environment, States
from mcts_jax.environment.instance import take_states
from mcts_jax.search.moves.network import Network, apply

_POSITIONS_A_CALL = 32  # whose activations also stay in a core's cache
_COSTLY_WIDTH = 512  # numbers for one position; a narrower network is quicker on a whole batch


def apply_where(
    network: Network, env: Environment, states: States, wanted: Bool[Array, " M"]
) -> tuple[Float[Array, "M A"] | None, Float[Array, " M"]]:
    """`apply`, whose answers mean nothing for the positions that are not `wanted`.

    A CPU pays for each position, so it leaves those out. An accelerator gets the whole batch.
    """
    lanes = len(wanted)

    def on_all() -> Any:
        return apply(network, env, states)

    def on_some(chosen: Array) -> Any:
        return apply(network, env, take_states(env, states, chosen))

    def on_wanted() -> Any:
        call = jax.jit(on_some, inline=True)  # so that it is traced once
        traced = call.trace(jnp.zeros(_POSITIONS_A_CALL, jnp.int32))
        if _widest(traced.jaxpr.jaxpr) < _COSTLY_WIDTH * _POSITIONS_A_CALL:
            return on_all()
        room = ceil_div(lanes, _POSITIONS_A_CALL) * _POSITIONS_A_CALL
        (listed,) = jnp.nonzero(wanted, size=room, fill_value=lanes)

        def answer_some(number: Array, answers: Any) -> Any:
            chosen = listed.astype(jnp.int32).reshape(-1, _POSITIONS_A_CALL)[number]
            new = call(jnp.where(chosen < lanes, chosen, chosen[0]))
            return jax.tree.map(lambda x, y: x.at[chosen].set(y, mode="drop"), answers, new)

        blank = jax.tree.map(lambda x: jnp.zeros((lanes, *x.shape[1:]), x.dtype), traced.out_info)
        calls = most_of_any_lane(ceil_div(wanted.sum(dtype=jnp.int32), _POSITIONS_A_CALL))
        return count_loop(calls, answer_some, blank, like=(states, network))

    if lanes < _POSITIONS_A_CALL or may_be_sharded(wanted):
        return on_all()
    return cpu_or_accelerator(on_wanted, on_all)


def _widest(program: Any) -> int:
    """The size of the largest array of a batch that a program makes."""
    shapes = (getattr(x.aval, "shape", ()) for step in program.eqns for x in step.outvars)
    return max((math.prod(x) for x in shapes if _POSITIONS_A_CALL in x), default=0)
