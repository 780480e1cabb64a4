"""Edits a game's list of moves."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt

from mcts_jax._base import noise
from mcts_jax._base.pytree import repeat
from mcts_jax.search.trees.means import bounded
from mcts_jax.search.trees.tree import NO_ACTION
from mcts_jax.solvers.sequences.plans import Plans, RewardedGames


class Edit(enum.IntEnum):
    """What is done with two steps that are drawn, or with the first alone."""

    SWAP = 0
    REVERSE = 1
    ROTATE = 2
    REPLACE = 3
    REPLACE_BOTH = 4
    DROP = 5
    DROP_BOTH = 6
    INSERT = 7


# Each edit comes with illegal moves that wait or are replaced, and for steps that are near or far.
KINDS = 4 * len(Edit)

_AIMED_SHARE = 0.4  # of the steps, which are drawn by how poor their reward was


class _Stretch(NamedTuple):
    """The steps that M edits concern."""

    first: Int[Array, "M 1"]
    second: Int[Array, "M 1"]
    low: Int[Array, "M 1"]
    high: Int[Array, "M 1"]
    shift: Int[Array, "M 1"]  # of a rotation


def edited(games: RewardedGames, kind: Int[Array, "R K"], seed: UInt[Array, ""]) -> Plans:
    """K edits of each of R games, with those of a game in a row."""
    variant, edit = jnp.divmod(kind.reshape(-1, 1), len(Edit))
    is_near, waits = jnp.divmod(variant, 2)
    first, second, low, high, shift = _draw_stretches(games, is_near, seed)
    actions = repeat(games.solution.actions, kind.shape[1])
    step = jnp.arange(actions.shape[1], dtype=jnp.int32)[None]

    is_inside, mirrored = (low <= step) & (step <= high), low + high - step
    rotated = step + shift - jnp.where(step + shift > high, high - low + 1, 0)
    sources = {
        Edit.SWAP: jnp.where((step == low) | (step == high), mirrored, step),
        Edit.REVERSE: jnp.where(is_inside, mirrored, step),
        Edit.ROTATE: jnp.where(is_inside, rotated, step),
        Edit.DROP: step + (step >= first),
        Edit.DROP_BOTH: step + (step >= low) + (step >= jnp.maximum(high - 1, low)),
        Edit.INSERT: step - (step > first),
    }
    source = step
    for each, its_source in sources.items():
        source = jnp.where(edit == each, its_source, source)
    actions = jnp.take_along_axis(actions, source, axis=1, mode="fill", fill_value=NO_ACTION)
    is_new = (edit == Edit.REPLACE) | (edit == Edit.REPLACE_BOTH) | (edit == Edit.INSERT)
    is_forbidden = is_new & (step == first) | (edit == Edit.REPLACE_BOTH) & (step == second)
    return Plans(actions, is_forbidden & (actions != NO_ACTION), waits[:, 0] > 0)


def _draw_stretches(
    games: RewardedGames, is_near: Int[Array, "M 1"], seed: UInt[Array, ""]
) -> _Stretch:
    runs = len(games.rewards)
    count = len(is_near) // runs
    steps = _draw_steps(games, noise.uniform(noise.fold_in(seed, 0), (runs, 2 * count)))
    first, second = jnp.split(steps.reshape(-1, 2), 2, axis=1)
    reach, shortens, end, turn = noise.uniform(seed, (4, *is_near.shape))
    length = repeat(games.solution.length, count)[:, None]
    second = jnp.where(is_near, _step_near(first, length, reach), second)

    # To mend a poor move, a stretch may begin with it, or end just before it.
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    high -= (high > low + 1) & (shortens < 0.5)
    # A rotation by one takes a single move from one end of the stretch to the other.
    span = high - low + 1
    shift = jnp.where(end < 0.3, 1, jnp.where(end < 0.6, span - 1, (turn * span).astype(jnp.int32)))
    # The remainder changes nothing. Without it, a CPU repeats the draws for each step of a plan.
    return _Stretch._make(jax.lax.rem(x, length + 1) for x in (first, second, low, high, shift))


def _draw_steps(games: RewardedGames, uniform: Float[Array, "R K"]) -> Int[Array, "R K"]:
    """Any step of a game may be drawn, but those of poor reward more often."""
    step = jnp.arange(games.rewards.shape[1], dtype=jnp.int32)[None]
    length = games.solution.length[:, None]
    is_played, rewards = step < length, bounded(games.rewards)
    highest = jnp.where(is_played, rewards, -jnp.inf).max(1, keepdims=True)
    shortfall = jnp.where(is_played, highest - rewards, 0)
    aimed = jnp.nan_to_num(shortfall / shortfall.sum(1, keepdims=True))
    odds = _AIMED_SHARE * aimed + (1 - _AIMED_SHARE) * is_played / jnp.maximum(length, 1)
    return noise.by_odds(odds, uniform)


def _step_near(
    step: Int[Array, "M 1"], length: Int[Array, "M 1"], uniform: Float[Array, "M 1"]
) -> Int[Array, "M 1"]:
    """Before or after `step`. Each doubling of the distance is as likely as any other."""
    distance = jnp.floor((length / 2) ** jnp.abs(2 * uniform - 1))
    near = step + (jnp.sign(uniform - 0.5) * distance).astype(jnp.int32)
    return jnp.clip(near, 0, jnp.maximum(length - 1, 0))
