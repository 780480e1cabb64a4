"""Where training games start: on the boards of a curriculum or of a set, and after random moves."""

import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base import noise
from mcts_jax._base.pytree import select, take
from mcts_jax.config.options import TrainingConfig
from mcts_jax.environment import Environment, State, States, batched
from mcts_jax.environment.instance import batch_size
from mcts_jax.search.moves.rollout import Moment, draw_legal, step_through

OWN_GAME = -1  # the stage that evaluations play

_BOARD = re.compile(r"([0-9]+)(?:[xX×]([0-9]+))?(?:/([0-9]+))?")


class Curriculum:
    def __init__(self, env: Environment, config: TrainingConfig) -> None:
        self._env, self._generations = env, config.stage_generations
        is_followed = config.curriculum and environment.optional(env).embed
        stages = config.curriculum.replace(" ", "").split(",") if is_followed else []
        games = [[_variant(env, board) for board in stage.split("+")] for stage in stages]
        games.append([env])
        self._games = [game for stage in games for game in stage]
        # A row of their numbers for each stage, as long as all mixes fit in evenly.
        sizes = [len(stage) for stage in games]
        numbers = np.split(np.arange(len(self._games)), np.cumsum(sizes)[:-1])
        self._mixes = np.array([np.resize(x, np.lcm.reduce(sizes)) for x in numbers])

    def stage(self, generation: int) -> int:
        return min((generation - 1) // self._generations, len(self._mixes) - 2)

    def deal(self, key: PRNGKeyArray, stage: Int[Array, ""] | int, number: Int[Array, ""]) -> State:
        """The `number`-th board of a generation."""
        if len(self._games) == 1:
            return self._env.init(key)
        embed = environment.member(self._env, "embed", "a curriculum")
        boards = [embed(game, game.init(key)) for game in self._games]
        kind = jnp.asarray(self._mixes)[stage, number % self._mixes.shape[1]]
        return take(jax.tree.map(lambda *leaves: jnp.stack(leaves), *boards), kind)


def _variant(env: Any, board: str) -> Environment:
    """`env` with the sides and colours that `board` names, as far as it has room for them."""
    if not (parts := _BOARD.fullmatch(board)):
        raise ValueError(f"a board of the curriculum must look like 7x7 or 7x7/4, not {board!r}")
    width, height = int(parts[1]), int(parts[2] or parts[1])
    named = {"width": width, "height": height, "size": width}
    if parts[3]:
        named["colors"] = int(parts[3])
    changes = {x: min(count, getattr(env, x)) for x, count in named.items() if hasattr(env, x)}
    if changes.get("colors") != named.get("colors"):
        raise ValueError(f"{board} of the curriculum has more colours than the game")
    return dataclasses.replace(env, **changes)


def drawn_from(
    env: Environment,
    instances: States,
    keys: PRNGKeyArray,
    numbers: Int[Array, " G"],
    at_random: Any,
) -> States:
    """A game of chance gets new dice, or training would learn those of its instances by heart."""
    count = batch_size(instances)
    drawn = jax.vmap(lambda key: jax.random.randint(key, (), 0, count, "int32"))(keys)
    states = take(instances, jnp.where(at_random, drawn, numbers % count))
    return batched.reseed_all(env, states, keys[0])


def after_random_moves(env: Environment, states: States, key: PRNGKeyArray, most: int) -> States:
    """Each state after 0 to `most` moves. One whose game they would end stays as it is."""
    count_key, move_key, dice_key = jax.random.split(key, 3)
    legal = batched.legal_masks(env, states)
    most = min(most, env.max_steps - 1)
    counts = jax.random.randint(count_key, (len(legal),), 0, most + 1, "int32")

    def choose(now: Moment, _: None) -> tuple[Int[Array, " B"], None]:
        return draw_legal(now, noise.seed_from(move_key)), None

    playout = step_through(env, states, legal, choose, None, max(most, 1), counts, key=dice_key)
    return select(batched.are_over(env, playout.last_states), states, playout.last_states)
