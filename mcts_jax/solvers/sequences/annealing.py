"""Simulated annealing on a game's list of moves, for any game.

Each iteration plays several edits of the present list. One of those games, or the present one, then
goes on, with probability ∝ exp(score / temperature).
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt

from mcts_jax._base import noise
from mcts_jax._base.argmax import argmax
from mcts_jax._base.pytree import appended, grouped, repeat, require_range, take
from mcts_jax.environment import Environment
from mcts_jax.environment.instance import repeat_states
from mcts_jax.search.moves.solution import Solution, best_of_each
from mcts_jax.solvers.protocol import Task
from mcts_jax.solvers.sequences.edits import KINDS, edited
from mcts_jax.solvers.sequences.plans import RewardedGames, play_plans
from mcts_jax.solvers.sequences.search import SequenceSearch

_ROUNDING = 1e-6  # of a score; the same rewards in another order may differ by so much
_TINY = 1e-30
_MEMORY = 0.99  # what an iteration leaves of the counts of edits
_EXPLORING = 0.25  # odds that all kinds of edit share evenly, beside 1 that goes by merit
_AMPLE_PLAYOUTS = 20  # for each pair of steps; with fewer, what heat undoes cannot be mended


class Chain(NamedTuple):
    present: RewardedGames
    best: Solution
    temperature: Float[Array, " R"]  # 0 until a worse game has been seen
    tried: Float[Array, "R kinds"]  # edits of each kind, lately
    taken: Float[Array, "R kinds"]  # of those, how many changed the present score


class Annealing(SequenceSearch):
    """Simulated annealing on a game's list of moves. See `anneal`.

    The temperature is steered by the chance of a step to a worse game, which has no scale. That
    chance is lowered where the games are long for the budget, or the playouts are few.

    Attributes:
        first_chance: the chance of such a step, at the start.
        last_chance: the chance of such a step, at the end.
        steering: how quickly the temperature follows that chance.
    """

    first_chance: float = 0.45
    last_chance: float = 0.06
    steering: float = 0.1

    _USUAL_PLAYOUTS: ClassVar = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("first_chance", "last_chance", "steering"):
            require_range(name, getattr(self, name), 1e-9, 1)

    @property
    def name(self) -> str:
        return "annealing"

    def best(self, state: Any) -> Solution:
        return state.memory.best

    def _start(self, env: Environment, known: Solution) -> Chain:
        ones = jnp.ones((len(known.score), KINDS), jnp.float32)
        present = RewardedGames(known, jnp.zeros(known.actions.shape, jnp.float32))
        return Chain(present, known, jnp.zeros_like(known.score), ones, ones / self._playouts)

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
        present, runs, count = memory.present, len(memory.temperature), self._playouts
        kind = _draw_kinds(memory, count, kind_seed)
        plans = edited(present, kind, edit_seed)
        states, steps_left = repeat_states(env, task.states, count), repeat(task.steps_left, count)
        games = play_plans(env, states, steps_left, plans, play_seed)
        best = memory.best.or_better(best_of_each(games.solution, games.solution.score, count))

        choices = appended(grouped(games, runs), present)
        scores, score = choices.solution.score, present.solution.score[:, None]
        loss = jnp.where(present.solution.found[:, None], score - scores, 0)
        is_changed = jnp.abs(loss) > _ROUNDING * jnp.abs(score)
        is_worse = is_changed & (loss > 0)
        least_loss = jnp.nan_to_num(jnp.where(is_worse, loss, jnp.inf).min(1), posinf=0)
        temperature = jnp.where(memory.temperature > 0, memory.temperature, least_loss)

        # Games of the present score count as one, or a plateau would crowd out all other steps.
        below = scores.max(1, keepdims=True) - scores
        equals = jnp.where(is_changed, 1, (~is_changed).sum(1, keepdims=True))
        logits = -below / jnp.maximum(temperature, _TINY)[:, None] - jnp.log(equals)
        drawn = argmax(logits + noise.gumbel(draw_seed, logits.shape), axis=1)
        chances = jax.nn.softmax(logits)

        wanted = self._wanted_chance(best.length, done, planned)
        change = self.steering * (wanted - (chances * is_worse).sum(1)) / jnp.sqrt(wanted)
        # Where few games are worse, no heat would reach the chance that is wanted.
        hottest = jnp.where(is_worse.any(1), loss.max(1), temperature)
        temperature = jnp.minimum(temperature * jnp.exp(change), hottest)

        of_kind = jax.nn.one_hot(kind, KINDS, dtype=jnp.float32)
        taken = (chances * is_changed)[:, :-1, None] * of_kind
        return Chain(
            present=take(choices, (jnp.arange(runs), drawn)),
            best=best,
            temperature=temperature,
            tried=_MEMORY * memory.tried + of_kind.sum(1),
            taken=_MEMORY * memory.taken + taken.sum(1),
        )

    def _wanted_chance(
        self, length: Int[Array, " R"], done: Int[Array, ""], planned: Float[Array, ""]
    ) -> Float[Array, " R"]:
        cooled = jnp.minimum(done / planned, 1)
        chance = self.first_chance ** (1 - cooled) * self.last_chance**cooled
        pairs = jnp.square(jnp.maximum(length, 1).astype(jnp.float32))
        affordable = jnp.minimum(planned * self._playouts / pairs / _AMPLE_PLAYOUTS, 1)
        return chance * jnp.sqrt(affordable) * min(self._playouts / self._USUAL_PLAYOUTS, 1)


def _draw_kinds(chain: Chain, count: int, seed: UInt[Array, ""]) -> Int[Array, "R count"]:
    """Which edits suit a problem is not known, so each is drawn by how often it has been taken."""
    rate = chain.taken / chain.tried + _TINY
    odds = rate / rate.sum(1, keepdims=True) + _EXPLORING / KINDS
    return noise.by_odds(odds, noise.uniform(seed, (len(odds), count)))
