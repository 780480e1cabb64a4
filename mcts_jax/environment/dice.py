"""How a game uses random numbers, and how it is given new ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from mcts_jax._base.arrays import is_key, key_like
from mcts_jax.environment import dataflow
from mcts_jax.environment.instance import one_state
from mcts_jax.environment.protocol import Environment, State, member
from mcts_jax.environment.traced import cached_by_game


class Dice(NamedTuple):
    are_thrown: bool  # whether `step` draws random numbers from something in the state
    repeat: bool  # whether it draws some from a key that no move changes


@cached_by_game
def dice_of(env: Environment) -> Dice:
    state = one_state(env)
    program = jax.make_jaxpr(lambda x: env.step(x, jnp.int32(0))[0])(state).jaxpr
    sources = dataflow.sources(program)
    unchanged = {number for number, source in enumerate(sources) if source == number}
    draws = [inputs for inputs in dataflow.inputs_of_draws(program) if inputs]
    return Dice(bool(draws), any(inputs <= unchanged for inputs in draws))


def reseeded(env: Environment, state: State, key: PRNGKeyArray) -> State:
    """The game's `reseed`. The state keeps the kind of key that it was dealt with."""

    def of_old_kind(new: jax.Array, old: jax.Array) -> jax.Array:
        new = jnp.asarray(new)
        is_unchanged = (new.dtype, new.shape) == (old.dtype, old.shape)
        is_of_keys = all(is_key(x) or (x.dtype == jnp.uint32 and x.ndim) for x in (old, new))
        return key_like(new, old) if is_of_keys and not is_unchanged else new

    return jax.tree.map(of_old_kind, member(env, "reseed", "chance")(state, key), state)
