"""Simulated annealing on a game's list of moves, for any game.

Each iteration edits the present list in several ways, and plays each as far as the rules allow. One
of the games, or the present one, then goes on, with probability ∝ exp(score / temperature).
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt

from mcts_jax._pytree import grouped, repeat, take
from mcts_jax.environment import Environment, States
from mcts_jax.search import noise
from mcts_jax.search.argmax import argmax
from mcts_jax.search.rollout import Moment
from mcts_jax.search.solution import Solution, best_of_each
from mcts_jax.search.tree import NO_ACTION
from mcts_jax.sequences.search import SequenceSearch

_ROUNDING = 1e-6  # of a score; the same rewards in another order may differ by so much
_TINY = 1e-30


class Chain(NamedTuple):
    present: Solution
    best: Solution
    temperature: Float[Array, " R"]  # 0 until a worse game has been seen


class Annealing(SequenceSearch):
    """The temperature is steered by the chance of a step to a worse game, which has no scale."""

    name: ClassVar = "annealing"

    first_chance: float = 0.3
    last_chance: float = 0.01
    steering: float = 0.1

    def start(self, env: Environment, known: Solution) -> Chain:
        return Chain(known, known, jnp.zeros_like(known.score))

    def iterate(
        self,
        env: Environment,
        states: States,
        memory: Chain,
        key: PRNGKeyArray,
        done: Int[Array, ""],
        planned: Float[Array, ""],
    ) -> Chain:
        edit_seed, play_seed, draw_seed = jax.random.bits(key, (3,), jnp.uint32)
        present, runs = memory.present, len(memory.temperature)
        plan = _edited(repeat(present, self.playouts), env.num_actions, edit_seed)
        games = self._play(env, states, lambda now: plan.choose(now, play_seed))
        best = memory.best.or_better(best_of_each(games, games.score, self.playouts))

        choices = jax.tree.map(
            lambda new, old: jnp.concatenate([new, old[:, None]], axis=1),
            grouped(games, runs),
            present,
        )
        loss = jnp.where(present.found[:, None], present.score[:, None] - choices.score, 0)
        is_worse = loss > _ROUNDING * jnp.abs(present.score)[:, None]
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
        return Chain(take(choices, (jnp.arange(runs), drawn)), best, temperature)

    def best(self, memory: Chain) -> Solution:
        return memory.best


class _Plan(NamedTuple):
    actions: Int[Array, "T M"]
    is_shunned: Bool[Array, "T M"]  # where any other action is to be played
    last_step: Int[Array, "M A"]  # at which each action is planned

    def choose(self, now: Moment, seed: UInt[Array, ""]) -> Int[Array, " M"]:
        """The planned action if it is legal. Or else one that no later step wants, or else any."""
        action = jnp.arange(now.legal.shape[1], dtype=jnp.int32)[None]
        is_planned = action == self.actions[now.step][:, None]
        planned = jnp.where(self.is_shunned[now.step], 0.0, 3.0)[:, None]
        preference = jnp.where(is_planned, planned, 1.0 + (self.last_step < now.step))
        preference += noise.uniform(noise.fold_in(seed, now.step), now.legal.shape)
        return argmax(jnp.where(now.legal, preference, -1), axis=1)


def _edited(games: Solution, num_actions: int, seed: UInt[Array, ""]) -> _Plan:
    """Two steps of each game are drawn. They are swapped or replaced, or the stretch is turned."""
    lanes, max_steps = games.actions.shape
    kind, first, second, end, turn = noise.uniform(seed, (5, lanes, 1))
    kind = (6 * kind).astype(jnp.int32)
    first, second = ((x * games.length[:, None]).astype(jnp.int32) for x in (first, second))
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    step, span = jnp.arange(max_steps, dtype=jnp.int32)[None], high - low + 1

    mirrored = low + high - step
    swapped = jnp.where((step == low) | (step == high), mirrored, step)
    # A rotation by one takes a single move from one end of the stretch to the other.
    shift = jnp.where(end < 0.3, 1, jnp.where(end < 0.6, span - 1, (turn * span).astype(jnp.int32)))
    rotated = step + shift - jnp.where(step + shift > high, span, 0)
    source = jnp.select([kind == 0, kind == 1, kind <= 3], [mirrored, swapped, rotated], step)
    source = jnp.where((low <= step) & (step <= high), source, step)
    actions = jnp.take_along_axis(games.actions, source, axis=1, mode="clip")
    is_shunned = (kind >= 4) & (step == first) | (kind == 5) & (step == second)

    def last_steps(actions: Int[Array, " T"]) -> Int[Array, " A"]:
        place = jnp.where(actions == NO_ACTION, num_actions, actions)
        return jnp.full(num_actions, -1, jnp.int32).at[place].max(step[0], mode="drop")

    return _Plan(actions.T, is_shunned.T, jax.vmap(last_steps)(actions))
