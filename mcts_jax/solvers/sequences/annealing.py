"""Simulated annealing on a game's list of moves, for any game.

Each iteration plays several edits of the present list. One of those games, or the present one, then
goes on, with probability ∝ exp(score / temperature).
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt

from mcts_jax._base import noise
from mcts_jax._base.argmax import argmax
from mcts_jax._base.pytree import (
    any_lane,
    appended,
    grouped,
    repeat,
    require_range,
    select,
    take,
    vary_together,
)
from mcts_jax.environment import Environment, batched, member, optional
from mcts_jax.environment.instance import repeat_states
from mcts_jax.search.moves.solution import Solution, best_of_each, verified
from mcts_jax.search.trees.tree import NO_ACTION
from mcts_jax.solvers.protocol import Task
from mcts_jax.solvers.sequences.edits import KINDS, edited
from mcts_jax.solvers.sequences.plans import RewardedGames, play_plans
from mcts_jax.solvers.sequences.search import SequenceSearch

_STEERING = {"first_chance": 0.45, "last_chance": 0.06, "steering": 0.1}
_ROUNDING = 1e-6  # of a score; the same rewards in another order may differ by so much
_TINY = 1e-30
_MEMORY = 0.99  # what an iteration leaves of the counts of edits
_EXPLORING = 0.25  # odds that all kinds of edit share evenly, beside 1 that goes by merit
_LAST_TEMPERATURE = 0.25  # of a first one that is given
_ITERATIONS_TO_A_CHECK = 16  # a replay takes a GPU far longer than the edits of an iteration
_AMPLE_PLAYOUTS = 20  # for each pair of steps; with fewer, what heat undoes cannot be mended


class Chain(NamedTuple):
    present: RewardedGames
    best: Solution
    claimed: Solution  # the best by the game's `edit_games`, which `step` has yet to verify
    temperature: Float[Array, " R"]  # 0 until a worse game has been seen
    tried: Float[Array, "R kinds"]  # edits of each kind, lately
    taken: Float[Array, "R kinds"]  # of those, how many changed the present score


class Annealing(SequenceSearch):
    """Simulated annealing on a game's list of moves. See `anneal`.

    By default it starts at the game's `annealing_temperature`. In a game without one, or if one of
    the first three options is given, the temperature is steered by the chance of a step to a worse
    game. That chance is lowered where the games are long for the budget, or the playouts are few.

    Attributes:
        first_chance: the chance of such a step, at the start; by default 0.45.
        last_chance: the chance of such a step, at the end; by default 0.06.
        steering: how quickly the temperature follows that chance; by default 0.1.
        temperature: in place of those three, the temperature at the start, in the units of the
            score. It falls to a quarter of that, and is lower where the games are long for the
            budget.
    """

    first_chance: float | None = None
    last_chance: float | None = None
    steering: float | None = None
    temperature: float | None = None

    _USUAL_PLAYOUTS: ClassVar = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in _STEERING:
            require_range(name, getattr(self, name), 1e-9, 1)
            if getattr(self, name) is not None and self.temperature is not None:
                raise ValueError(f"give temperature or {name}, not both")
        require_range("temperature", self.temperature, 0)

    @property
    def name(self) -> str:
        return "annealing"

    def best(self, state: Any) -> Solution:
        return state.memory.best

    def _start(self, env: Environment, known: Solution) -> Chain:
        ones = jnp.ones((len(known.score), KINDS), jnp.float32)
        present = RewardedGames(known, jnp.zeros(known.actions.shape, jnp.float32))
        return Chain(
            present, known, known, jnp.zeros_like(known.score), ones, ones / self._playouts
        )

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
        if optional(env).edit_games:
            games = _edited_by_game(env, task, present.solution, count, key)
            claimed = memory.claimed.or_better(_best_of(games, count))
            is_due = (done % _ITERATIONS_TO_A_CHECK == 0) | (done + 1 >= planned)
            best = _or_verified(env, task, memory.best, claimed, is_due)
            claimed = select(is_due[None], best, claimed)
        else:
            plans, states = edited(present, kind, edit_seed), repeat_states(env, task.states, count)
            games = play_plans(env, states, repeat(task.steps_left, count), plans, play_seed)
            best = claimed = memory.best.or_better(_best_of(games, count))

        choices = appended(grouped(games, runs), present)
        scores, score = choices.solution.score, present.solution.score[:, None]
        loss = jnp.where(present.solution.found[:, None], score - scores, 0)
        is_changed = jnp.abs(loss) > _ROUNDING * jnp.abs(score)
        is_worse = is_changed & (loss > 0)
        least_loss = jnp.nan_to_num(jnp.where(is_worse, loss, jnp.inf).min(1), posinf=0)
        temperature = jnp.where(memory.temperature > 0, memory.temperature, least_loss)
        if (first := self._first_temperature(env)) is not None:  # which overrides the steering
            temperature = first * self._cooling(claimed.length, done, planned)

        # Games of the present score count as one, or a plateau would crowd out all other steps.
        below = scores.max(1, keepdims=True) - scores
        equals = jnp.where(is_changed, 1, (~is_changed).sum(1, keepdims=True))
        logits = -below / jnp.maximum(temperature, _TINY)[:, None] - jnp.log(equals)
        drawn = argmax(logits + noise.gumbel(draw_seed, logits.shape), axis=1)
        chances = jax.nn.softmax(logits)

        wanted = self._wanted_chance(claimed.length, done, planned)
        shortfall = wanted - (chances * is_worse).sum(1)
        change = self._steering("steering") * shortfall / jnp.sqrt(wanted)
        # Where few games are worse, no heat would reach the chance that is wanted.
        hottest = jnp.where(is_worse.any(1), loss.max(1), temperature)
        temperature = jnp.minimum(temperature * jnp.exp(change), hottest)

        of_kind = jax.nn.one_hot(kind, KINDS, dtype=jnp.float32)
        taken = (chances * is_changed)[:, :-1, None] * of_kind
        return Chain(
            present=take(choices, (jnp.arange(runs), drawn)),
            best=best,
            claimed=claimed,
            temperature=temperature,
            tried=_MEMORY * memory.tried + of_kind.sum(1),
            taken=_MEMORY * memory.taken + taken.sum(1),
        )

    def _first_temperature(self, env: Environment) -> float | None:
        """None if the temperature is steered."""
        is_set = any(getattr(self, name) is not None for name in (*_STEERING, "temperature"))
        return self.temperature if is_set else optional(env).annealing_temperature

    def _steering(self, name: str) -> float:
        return _STEERING[name] if getattr(self, name) is None else getattr(self, name)

    def _wanted_chance(
        self, length: Int[Array, " R"], done: Int[Array, ""], planned: Float[Array, ""]
    ) -> Float[Array, " R"]:
        cooled = jnp.minimum(done / planned, 1)
        first, last = self._steering("first_chance"), self._steering("last_chance")
        chance = first ** (1 - cooled) * last**cooled
        affordable = jnp.minimum(self._playouts_a_pair(length, planned) / _AMPLE_PLAYOUTS, 1)
        return chance * jnp.sqrt(affordable) * min(self._playouts / self._USUAL_PLAYOUTS, 1)

    def _cooling(
        self, length: Int[Array, " R"], done: Int[Array, ""], planned: Float[Array, ""]
    ) -> Float[Array, " R"]:
        """The share that is left of a given temperature."""
        affordable = jnp.minimum(self._playouts_a_pair(length, planned), 1)
        return jnp.sqrt(affordable) * _LAST_TEMPERATURE ** jnp.minimum(done / planned, 1)

    def _playouts_a_pair(
        self, length: Int[Array, " R"], planned: Float[Array, ""]
    ) -> Float[Array, " R"]:
        """The whole search's playouts, for each pair of a game's steps."""
        return planned * self._playouts / jnp.square(jnp.maximum(length, 1).astype(jnp.float32))


def _draw_kinds(chain: Chain, count: int, seed: UInt[Array, ""]) -> Int[Array, "R count"]:
    """Which edits suit a problem is not known, so each is drawn by how often it has been taken."""
    rate = chain.taken / chain.tried + _TINY
    odds = rate / rate.sum(1, keepdims=True) + _EXPLORING / KINDS
    return noise.by_odds(odds, noise.uniform(seed, (len(odds), count)))


def _edited_by_game(
    env: Environment, task: Task, present: Solution, count: int, key: PRNGKeyArray
) -> RewardedGames:
    edit = member(env, "edit_games", "annealing")
    actions, rewards, lengths = edit(task.states, present.actions, key, count=count)
    is_played = jnp.arange(actions.shape[1], dtype=jnp.int32)[None] < lengths[:, None]
    actions = jnp.where(is_played, actions, NO_ACTION).astype(jnp.int32)
    rewards = jnp.where(is_played, batched.as_searched(rewards), 0)
    return RewardedGames(Solution(actions, lengths.astype(jnp.int32), rewards.sum(1)), rewards)


def _best_of(games: RewardedGames, count: int) -> Solution:
    return best_of_each(games.solution, games.solution.score, count)


def _or_verified(
    env: Environment, task: Task, best: Solution, claimed: Solution, is_due: Bool[Array, ""]
) -> Solution:
    """`step` has the last word on a new best game, since a subclass may have changed the rules."""

    def with_claimed(best: Solution) -> Solution:
        return best.or_better(verified(env, task.states, claimed, task.steps_left))

    is_needed = any_lane(is_due & (claimed.score > best.score))
    # XLA would hoist the replay out of an `update_if`, and run it at every iteration.
    best = vary_together(best, (claimed, task))
    return jax.lax.cond(is_needed, with_claimed, lambda best: best, best)
