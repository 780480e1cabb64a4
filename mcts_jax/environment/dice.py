"""How a game uses random numbers, and how it is given new ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from mcts_jax._base.arrays import is_key, key_like
from mcts_jax.environment import dataflow
from mcts_jax.environment.instance import one_state
from mcts_jax.environment.protocol import Environment, State, member, optional
from mcts_jax.environment.traced import cached_by_game


class Dice(NamedTuple):
    are_seen: bool  # whether the rules draw random numbers, and `reseed` changes none of them
    repeat: bool  # whether they draw some from a key that no move changes


@cached_by_game
def dice_of(env: Environment) -> Dice:
    members = optional(env)

    def rules(state: State) -> tuple[State, Any]:
        tests = filter(None, (env.legal_actions, members.is_goal, members.is_infeasible))
        return env.step(state, jnp.int32(0))[0], [test(state) for test in tests]

    def unchanged_by(program: Any) -> set[int]:
        return {x for x, source in enumerate(dataflow.sources(program)) if source == x}

    def renew(state: State) -> State:
        return members.reseed(state, jax.random.key(0)) if members.reseed else state

    move, renewal = (jax.make_jaxpr(x)(one_state(env)).jaxpr for x in (rules, renew))
    draws = [inputs for inputs in dataflow.inputs_of_draws(move) if inputs]
    return Dice(
        are_seen=bool(draws) and all(inputs <= unchanged_by(renewal) for inputs in draws),
        repeat=any(inputs <= unchanged_by(move) for inputs in draws),
    )


def reseeded(env: Environment, state: State, key: PRNGKeyArray) -> State:
    """The game's `reseed`. The state keeps the kind of key that it was dealt with."""

    def of_old_kind(new: jax.Array, old: jax.Array) -> jax.Array:
        new = jnp.asarray(new)
        is_unchanged = (new.dtype, new.shape) == (old.dtype, old.shape)
        is_of_keys = all(is_key(x) or (x.dtype == jnp.uint32 and x.ndim) for x in (old, new))
        return key_like(new, old) if is_of_keys and not is_unchanged else new

    return jax.tree.map(of_old_kind, member(env, "reseed", "chance")(state, key), state)
