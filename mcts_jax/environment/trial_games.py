"""Checks a game by playing it at random."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcts_jax._base.pytree import select
from mcts_jax.environment import batched, protocol
from mcts_jax.environment.instance import batch_size
from mcts_jax.environment.protocol import Environment, States, optional, require, require_array

_PROBED_MOVES = 256


def check_by_playing(env: Environment, games: int, seed: int) -> None:
    key, start_key = jax.random.split(jax.random.key(seed))
    states = batched.initial_states(env, start_key, games)
    _check_play(env, states, key)
    if optional(env).rollout:
        _check_rollouts(env, states, key)
    if optional(env).sample_actions:
        _check_samples(env, states, key)
    if optional(env).edit_games:
        _check_edits(env, states, key)
    if optional(env).random_symmetry:
        _check_symmetries(env, states, key)


def count_players(env: Any) -> int:
    """Those who get a turn in some random games."""

    def move(states: States, key: jax.Array) -> tuple[States, Any]:
        after, legal, _ = _random_moves(env, states, key)
        return after, (jax.vmap(env.player)(states), legal.any(-1))

    @jax.jit
    def play() -> Any:
        keys = jax.random.split(jax.random.key(0), min(env.max_steps, _PROBED_MOVES) + 1)
        return jax.lax.scan(move, batched.initial_states(env, keys[0], 64), keys[1:])[1]

    players, is_live = jax.device_get(play())
    return len(np.unique(players[is_live]))


def _random_moves(env: Environment, states: States, key: jax.Array) -> tuple[States, Any, Any]:
    """The next states, the moves that were legal, and the rewards."""
    legal = batched.legal_masks(env, states)
    live = legal.any(-1)
    actions = jnp.where(legal, jax.random.uniform(key, legal.shape), -1).argmax(-1)

    def play() -> tuple[States, Any]:
        after, rewards = batched.step_exactly(env, *batched.with_stand_ins(live, (states, actions)))
        return select(live, after, states), jnp.where(live, rewards.astype(jnp.float32), 0)

    after, rewards = jax.lax.cond(live.any(), play, lambda: (states, jnp.zeros(len(live), "f4")))
    return after, legal, rewards


def _check_play(env: Environment, states: States, key: jax.Array) -> None:
    move = jax.jit(functools.partial(_random_moves, env))
    most = protocol.max_legal_actions(env)
    methods = {
        name: jax.jit(jax.vmap(method))
        for name, method in vars(optional(env)).items()
        if method and name in ("observe", "player", "canonical_actions", "is_over")
    }
    for step in range(env.max_steps + 1):
        seen = {name: jax.device_get(method(states)) for name, method in methods.items()}
        states, legal, rewards = move(states, jax.random.fold_in(key, step))
        legal, when = np.asarray(legal), f"after {step} moves"
        is_usable = np.isfinite(rewards) | np.isneginf(rewards)  # −∞ marks an infeasible move
        require(is_usable.all(), f"a reward {when} is not finite: it is NaN or +inf")
        is_finite = all(np.isfinite(x).all() for x in jax.tree.leaves(seen.get("observe")))
        require(is_finite, f"an observation {when} is not finite")
        require(np.isin(seen.get("player", 0), (0, 1)).all(), f"`player` {when} is not 0 or 1")
        require(legal.sum(-1).max() <= most, f"{when}, over max_legal_actions = {most} are legal")
        if "is_over" in seen:
            require((seen["is_over"] != legal.any(-1)).all(), "`is_over` belies `legal_actions`")
        if "canonical_actions" in seen:
            own = seen["canonical_actions"] == np.arange(env.num_actions)
            require((own == legal).all(), "exactly the legal actions must be their own canonical")
        if not legal.any():
            return


def _check_rollouts(env: Any, states: States, key: jax.Array) -> None:
    policies = optional(env).rollout_policies
    require("uniform" in policies, '`rollout_policies` must include "uniform"')
    for policy in policies:
        games = env.rollout(states, key, policy=policy, first_actions=None, max_steps=env.max_steps)
        _check_games(env, states, games[:3], f"the {policy!r} rollout")


def _check_edits(env: Any, states: States, key: jax.Array) -> None:
    """Annealing starts from no moves where it is given no game."""
    count = batch_size(states)
    no_moves = jnp.full((count, env.max_steps), -1, jnp.int32)
    games = jax.jit(functools.partial(env.edit_games, count=1))(states, no_moves, key)
    require(len(games) == 3, "`edit_games` must return (actions, rewards, lengths)")
    require_array("the actions of `edit_games`", games[0], jnp.integer, no_moves.shape)
    require_array("the rewards of `edit_games`", games[1], jnp.number, no_moves.shape)
    require_array("the lengths of `edit_games`", games[2], jnp.integer, (count,))
    _check_games(env, states, games, "a game of `edit_games`", is_canonical=False)


def _check_games(
    env: Any, states: States, games: Any, name: str, *, is_canonical: bool = True
) -> None:
    """Replays actions, and compares their rewards and lengths."""
    masks = batched.legal_masks if is_canonical else batched.playable_masks
    legal_masks, step = jax.jit(functools.partial(masks, env)), jax.jit(jax.vmap(env.step))
    (actions, rewards, lengths), now = jax.device_get(games), states
    for t in range(lengths.max() + 1):
        legal, live = np.asarray(legal_masks(now)), t < lengths
        goes_on = legal.any(-1) & (t < env.max_steps)
        require((goes_on == live).all(), f"{name} does not end when the game does")
        if live.any():
            action = np.where(live, actions[:, t], 0)
            require(legal[live, action[live]].all(), f"{name} plays an illegal move")
            after, reward = step(now, action)
            agree = np.allclose(np.where(live, reward, 0), rewards[:, t])
            require(agree, f"the rewards of {name} differ from those of `step`")
            now = select(jnp.asarray(live), after, now)


def _check_samples(env: Any, states: States, key: jax.Array) -> None:
    legal, count = np.asarray(batched.legal_masks(env, states)), 3
    for policy in optional(env).rollout_policies:
        actions = np.asarray(env.sample_actions(states, key, policy=policy, count=count))
        require_array("`sample_actions`", actions, jnp.integer, (len(legal), count))
        is_move = actions >= 0
        is_legal = np.take_along_axis(legal, np.maximum(actions, 0), axis=1)
        require((is_legal | ~is_move).all(), "`sample_actions` draws an illegal move")
        in_order = (is_move[:, 0] == legal.any(1)).all() and (
            is_move[:, 1:] <= is_move[:, :-1]
        ).all()
        require(in_order, "`sample_actions` must give moves first, and −1 only when none is left")


def _check_symmetries(env: Any, states: States, key: jax.Array) -> None:
    """Training would learn wrong moves from a wrong symmetry, and no error would tell."""

    def move(states: States, key: jax.Array) -> tuple[States, jax.Array]:
        move_key, image_key = jax.random.split(key)
        after, legal, _ = _random_moves(env, states, move_key)
        keys = jax.random.split(image_key, len(legal))
        images, sources = jax.vmap(env.random_symmetry)(states, keys)
        expected = jnp.take_along_axis(batched.playable_masks(env, states), sources, axis=1)
        return after, batched.playable_masks(env, images) == expected

    keys = jax.random.split(key, min(env.max_steps, _PROBED_MOVES))
    require(
        jax.lax.scan(move, states, keys)[1].all(),
        "`random_symmetry` must give, for each action of the image, the equivalent action of the "
        "position, but one of such a pair is legal and the other is not",
    )
