"""Calls a game on a batch of states, whose lanes may share their instances (see `instance`)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from mcts_jax._base.arrays import as_default_key, from_stored, to_stored
from mcts_jax._base.hashing import state_hash
from mcts_jax._base.platforms import may_be_sharded
from mcts_jax._base.pytree import grouped, select, ungrouped, vary_together
from mcts_jax.environment.dice import dice_of, reseeded
from mcts_jax.environment.instance import batch_size, num_instances, with_instance, without_instance
from mcts_jax.environment.protocol import Environment, States, is_stochastic, member, optional


def initial_states(env: Environment, key: PRNGKeyArray, count: int) -> States:
    """Deals a batch of starting positions.

    Args:
        env: the game.
        key: decides which positions.
        count: B, how many.

    Returns:
        [B ...] their states.
    """
    return jax.vmap(env.init)(jax.random.split(key, count))


def each(function: Callable[..., Any], states: States, *arguments: Any) -> Any:
    """Maps a function of one state over a batch. Lanes read a shared instance where it lies."""
    lanes, roots = batch_size(states), num_instances(states)
    if roots == lanes:
        return jax.vmap(function)(states, *arguments)
    leaves, structure = jax.tree.flatten(states)

    def of_one_lane(leaves: list[Array], arguments: tuple[Any, ...]) -> Any:
        return function(jax.tree.unflatten(structure, leaves), *arguments)

    lane_axes = [0 if len(leaf) == lanes else None for leaf in leaves]
    of_one_root = jax.vmap(of_one_lane, (lane_axes, 0))
    by_root = [grouped(leaf, roots) if len(leaf) == lanes else leaf for leaf in leaves]
    return ungrouped(jax.vmap(of_one_root)(by_root, grouped(arguments, roots)))


def legal_masks(env: Environment, states: States) -> Bool[Array, "B A"]:
    return each(env.legal_actions, states)


def canonical_actions(env: Environment, states: States) -> Int[Array, "B A"] | None:
    canonical = optional(env).canonical_actions
    return each(canonical, states) if canonical else None


def playable_masks(env: Environment, states: States) -> Bool[Array, "B A"]:
    """The legal actions, and those that stand for one."""
    canonical = canonical_actions(env, states)
    return legal_masks(env, states) if canonical is None else canonical < env.num_actions


def are_over(env: Environment, states: States) -> Bool[Array, " B"]:
    if is_over := optional(env).is_over:
        return each(is_over, states)
    return ~legal_masks(env, states).any(-1)


def leftovers(env: Environment, states: States) -> Float[Array, " B"]:
    return each(member(env, "leftover", "a leftover cost"), states).astype(jnp.float32)


def step_each(
    env: Environment, states: States, actions: Int[Array, " B"]
) -> tuple[States, Float[Array, " B"], Float[Array, " B"]]:
    """Next states, rewards, and signs: −1 where the turn passes to the opponent, else 1."""
    next_states, rewards = step_exactly(env, states, actions)
    signs = jnp.ones(actions.shape, jnp.float32)
    if player := optional(env).player:
        signs = jnp.where(each(player, states) == each(player, next_states), signs, -signs)
    if last_discount := optional(env).last_discount:
        signs *= each(last_discount, next_states)
    return next_states, as_searched(rewards), signs


def step_exactly(
    env: Environment, states: States, actions: Int[Array, " B"]
) -> tuple[States, Shaped[Array, " B"]]:
    """Next states, and the rewards as the game gives them."""
    stepped, rewards = each(env.step, states, jnp.maximum(actions, 0).astype(jnp.int32))
    positions = without_instance(env, stepped)
    next_states = with_instance(positions, states)
    if is_stochastic(env) and dice_of(env).repeat:
        address, check = state_hash(positions)
        keys = jax.vmap(jax.random.fold_in)(jax.vmap(jax.random.key)(address), check)
        next_states = reseed_each(env, next_states, keys)
    return next_states, rewards


def as_searched(rewards: Shaped[Array, "*moves"]) -> Float[Array, "*moves"]:
    """A move whose reward is NaN has no score to compare, so it is the worst there can be."""
    rewards = rewards.astype(jnp.float32)
    return jnp.where(jnp.isnan(rewards), -jnp.inf, rewards)


def step_all(
    env: Environment, states: States, actions: Int[Array, " B"], live: Bool[Array, " B"]
) -> tuple[States, Float[Array, " B"], Float[Array, " B"]]:
    """`step_each`, where lanes that are not `live` repeat the move of one that is.

    So the game sees no illegal move.
    """
    return step_each(env, *with_stand_ins(live, (states, actions)))


def step_if_any(
    env: Environment, states: States, actions: Int[Array, " B"], live: Bool[Array, " B"]
) -> tuple[States, Float[Array, " B"], Float[Array, " B"]]:
    """`step_all`, where there may be no live lane, and so no legal move to show the game."""
    zeros = jnp.zeros(len(live), jnp.float32)

    def step() -> tuple[States, Array, Array]:
        after, rewards, signs = step_all(env, states, actions, live)
        return vary_together((without_instance(env, after), rewards, signs), live)

    def stay() -> tuple[States, Array, Array]:
        return vary_together((without_instance(env, states), zeros, zeros), live)

    positions, rewards, signs = jax.lax.cond(live.any(), step, stay)
    return with_instance(positions, states), rewards, signs


def with_stand_ins(live: Bool[Array, " B"], batch: Any) -> Any:
    """A member that is `live` takes the place of all that are not, with its own instance."""
    roots = num_instances(batch)
    if roots == len(live):
        return _with_stand_in(live, batch)
    live_by_root = grouped(live, roots)

    def fill(leaf: Array) -> Array:
        if len(leaf) == roots:
            return _with_stand_in(live_by_root.any(1), leaf)
        within_roots = jax.vmap(_with_stand_in)(live_by_root, grouped(leaf, roots))
        return ungrouped(_with_stand_in(live_by_root.any(1), within_roots))

    return jax.tree.map(fill, batch)


def _with_stand_in(live: Bool[Array, " B"], batch: Any) -> Any:
    if len(live) == 1:
        return batch
    # An argmax would make devices that share the batch gather their answers.
    lane = jnp.where(live, jnp.arange(len(live), dtype=jnp.int32), 0).max()
    return select(live, batch, jax.tree.map(lambda leaf: _one_of(leaf, lane), batch))


def _one_of(batch: Array, index: Int[Array, ""]) -> Array:
    """`batch[index][None]`. Devices that share the batch exchange only that member."""
    if not may_be_sharded(batch):
        return batch[index][None]
    stored = to_stored(batch)
    alone = select(jnp.arange(len(batch)) == index, stored, jnp.zeros_like(stored))
    return from_stored(alone.sum(0, dtype=stored.dtype, keepdims=True), batch)


def reseed_all(env: Environment, states: States, key: PRNGKeyArray) -> States:
    """Hides a stochastic game's real future from search; other games pass through."""
    if not is_stochastic(env):
        return states
    return reseed_each(env, states, jax.random.split(as_default_key(key), batch_size(states)))


def reseed_each(env: Environment, states: States, keys: PRNGKeyArray) -> States:
    new = each(functools.partial(reseeded, env), states, keys)
    return with_instance(without_instance(env, new), states)


def identities(env: Environment, states: States) -> Any:
    """[B ...] arrays that are equal for positions of one instance that may share a node."""
    if state_id := optional(env).state_id:
        return each(state_id, states)
    if is_stochastic(env):
        states = each(lambda state: reseeded(env, state, jax.random.key(0)), states)
    return jax.tree.map(to_stored, without_instance(env, states))
