"""Simulated annealing on a game's list of moves, for any game.

Each iteration plays several edits of the present list. One of those games, or the present one, then
goes on, with probability ∝ exp(score / temperature).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt

from mcts_jax._base import noise
from mcts_jax._base.argmax import argmax
from mcts_jax._base.pytree import appended, grouped, repeat, require_range, take
from mcts_jax.environment import Environment
from mcts_jax.search.moves.solution import Solution, best_of_each
from mcts_jax.search.trees.tree import NO_ACTION
from mcts_jax.solvers.protocol import Task
from mcts_jax.solvers.sequences.edits import KINDS, edited
from mcts_jax.solvers.sequences.search import SequenceSearch

_ROUNDING = 1e-6  # of a score; the same rewards in another order may differ by so much
_TINY = 1e-30
_MEMORY = 0.99  # what an iteration leaves of the counts of edits
_EXPLORING = 0.5  # odds that all kinds of edit share evenly, beside 1 that goes by merit


class Chain(NamedTuple):
    present: Solution
    best: Solution
    temperature: Float[Array, " R"]  # 0 until a worse game has been seen
    tried: Float[Array, "R kinds"]  # edits of each kind, lately
    taken: Float[Array, "R kinds"]  # of those, how many changed the present score


class Annealing(SequenceSearch):
    """Simulated annealing on a game's list of moves. See `anneal`.

    The temperature is steered by the chance of a step to a worse game, which has no scale.

    Attributes:
        first_chance: of such a step, at the start.
        last_chance: of such a step, at the end.
        steering: how quickly the temperature follows that chance.
    """

    first_chance: float = 0.3
    last_chance: float = 0.01
    steering: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("first_chance", "last_chance", "steering"):
            require_range(name, getattr(self, name), 1e-9, 1)

    @property
    def name(self) -> str:
        return "annealing"

    def _start(self, env: Environment, known: Solution) -> Chain:
        ones = jnp.ones((len(known.score), KINDS), jnp.float32)
        return Chain(known, known, jnp.zeros_like(known.score), ones, ones / self.playouts)

    def _iterate(
        self,
        env: Environment,
        task: Task,
        memory: Chain,
        key: PRNGKeyArray,
        done: Array,
        planned: Array,
    ) -> Chain:
        kind_seed, edit_seed, play_seed, draw_seed = jax.random.bits(key, (4,), jnp.uint32)
        present, runs = memory.present, len(memory.temperature)
        kind = _draw_kinds(memory, self.playouts, kind_seed)
        plan = edited(repeat(present, self.playouts), kind.ravel(), env.num_actions, edit_seed)
        choose = functools.partial(plan.choose, play_seed)
        games = self._play(env, task, choose, plan.actions != NO_ACTION)
        best = memory.best.or_better(best_of_each(games, games.score, self.playouts))

        choices = appended(grouped(games, runs), present)
        loss = jnp.where(present.found[:, None], present.score[:, None] - choices.score, 0)
        is_changed = jnp.abs(loss) > _ROUNDING * jnp.abs(present.score)[:, None]
        is_worse = is_changed & (loss > 0)
        least_loss = jnp.nan_to_num(jnp.where(is_worse, loss, jnp.inf).min(1), posinf=0)
        temperature = jnp.where(memory.temperature > 0, memory.temperature, least_loss)

        below = choices.score.max(1, keepdims=True) - choices.score
        logits = -below / jnp.maximum(temperature, _TINY)[:, None]
        drawn = argmax(logits + noise.gumbel(draw_seed, logits.shape), axis=1)

        cooled = jnp.minimum(done / planned, 1)
        wanted = self.first_chance ** (1 - cooled) * self.last_chance**cooled
        chance = (jax.nn.softmax(logits) * is_worse).sum(1)
        change = self.steering * (wanted - chance) / jnp.sqrt(wanted)
        # Where few games are worse, no heat would reach the chance that is wanted.
        hottest = jnp.where(is_worse.any(1), loss.max(1), temperature)
        temperature = jnp.minimum(temperature * jnp.exp(change), hottest)

        of_kind = jax.nn.one_hot(kind, KINDS, dtype=jnp.float32)
        taken = (jax.nn.softmax(logits) * is_changed)[:, :-1, None] * of_kind
        return Chain(
            present=take(choices, (jnp.arange(runs), drawn)),
            best=best,
            temperature=temperature,
            tried=_MEMORY * memory.tried + of_kind.sum(1),
            taken=_MEMORY * memory.taken + taken.sum(1),
        )

    def best(self, state: Any) -> Solution:
        return state.memory.best


def _draw_kinds(chain: Chain, count: int, seed: UInt[Array, ""]) -> Int[Array, "R count"]:
    """Which edits suit a problem is not known, so each is drawn by how often it has been taken."""
    rate = chain.taken / chain.tried + _TINY
    odds = rate / rate.sum(1, keepdims=True) + _EXPLORING / KINDS
    return argmax(
        noise.sampling_scores(odds[:, None], noise.uniform(seed, (len(odds), count, KINDS))), axis=2
    )
