"""Nested Rollout Policy Adaptation (Rosin, 2011), with a bias (Cazenave, 2020).

A playout draws move m with probability ∝ exp(w[code(m)] + bias(m)). Each level calls the one below
it, and then moves its own weights toward the best game that it has had. The recursion is unrolled
into a counter for each level, so that a search can stop and go on after any iteration.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._base import noise
from mcts_jax._base.argmax import argmax, only_among
from mcts_jax._base.pytree import (
    count_loop,
    repeat,
    require_range,
    select,
    static,
    take,
    while_loop,
)
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import with_instance, without_instance
from mcts_jax.search.moves.guides import guide_of
from mcts_jax.search.moves.look_ahead import LookAhead, as_player, judge_moves, move_priors
from mcts_jax.search.moves.network import Network, apply, legal_priors
from mcts_jax.search.moves.rollout import Moment
from mcts_jax.search.moves.solution import Solution, best_of_each
from mcts_jax.search.trees.tree import NO_ACTION
from mcts_jax.solvers.protocol import Task
from mcts_jax.solvers.sequences.search import SequenceSearch

_CODED_WEIGHTS = 1 << 16  # a game's own codes are hashed to so many
_MOST_WEIGHTS = 1 << 20  # beyond them, contexts share rows
_VALUE_TEMPERATURE = 0.1  # of the look-ahead that makes a prior of a value
_LEAST_PRIOR = 1e-30


class Levels(NamedTuple):
    """L levels, the lowest first."""

    weights: Float[Array, "R L ..."]
    best: Solution  # [R L]
    calls: Int[Array, "R L"]  # of the level below, since each began; equal for all R


class NRPA(SequenceSearch):
    """Nested Rollout Policy Adaptation. See `nrpa`. The levels share the budget evenly.

    Attributes:
        network: the logarithm of its priors is each move's bias.
        level: how many levels are nested.
        alpha: the step by which weights move.
    """

    network: Network | LookAhead | None = None
    level: int = static(default=2)
    alpha: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "network", as_player(self.network))
        require_range("level", self.level, 1)
        require_range("alpha", self.alpha, 0)

    @property
    def name(self) -> str:
        return "nrpa"

    def with_model(self, model: Any) -> Self:
        return self.replace(network=model)

    def _start(self, env: Environment, known: Solution) -> Levels:
        shape = (len(known.score), self.level)
        best = jax.tree.map(
            lambda none, top: jnp.stack([none] * (self.level - 1) + [top], axis=1),
            Solution.none(shape[0], env.max_steps),
            known,
        )
        weights = jnp.zeros((*shape, *_table_shape(env)), jnp.float32)
        return Levels(weights, best, jnp.zeros(shape, jnp.int32))

    def _iterate(
        self,
        env: Environment,
        task: Task,
        memory: Levels,
        key: PRNGKeyArray,
        done: Array,
        planned: Array,
    ) -> Levels:
        seed, run = noise.seed_from(key), jnp.arange(len(memory.calls), dtype=jnp.int32)
        lowest, calls_a_level = memory.weights[:, 0], jnp.round(planned ** (1 / self.level))

        def choose(now: Moment, _: None) -> tuple[Int[Array, " M"], None]:
            index = _index(env, now, repeat(run, self._playouts)[:, None])
            logits = lowest[index].sum(1) + self._bias(env, now, key)
            logits += noise.gumbel(noise.fold_in(seed, now.step), logits.shape)
            return argmax(only_among(now.legal, logits), axis=1), None

        def is_due(carry: tuple[Array, Solution, Levels]) -> Array:
            level, _, levels = carry
            has_returned = levels.calls[0, level - 1] >= calls_a_level
            return (level == 0) | (level < self.level) & has_returned

        def learn(carry: tuple[Array, Solution, Levels]) -> tuple[Array, Solution, Levels]:
            level, found, levels = carry
            best = take(levels.best, (slice(None), level))
            best = select(found.score >= best.score, found, best)
            weights = self._adapted(env, task, levels.weights[:, level], best, key)
            learnt = Levels(weights, best, levels.calls[:, level] + 1)
            return level + 1, best, jax.tree.map(lambda x, y: x.at[:, level].set(y), levels, learnt)

        games = self._play(env, task, choose)
        found = best_of_each(games, games.score, self._playouts)
        passed, _, memory = while_loop(is_due, learn, (jnp.int32(0), found, memory))
        return count_loop(passed - 1, lambda n, x: _called_again(x, passed - 2 - n), memory)

    def best(self, state: Any) -> Solution:
        memory = state.memory
        runs = jnp.arange(len(memory.calls), dtype=jnp.int32)
        return take(memory.best, (runs, memory.best.score.argmax(1)))

    def _adapted(
        self,
        env: Environment,
        task: Task,
        weights: Float[Array, "R ..."],
        game: Solution,
        key: PRNGKeyArray,
    ) -> Float[Array, "R ..."]:
        """w + α · ∇ log p(game). The codes of a move share its step."""
        states = task.states
        run = jnp.arange(len(weights), dtype=jnp.int32)[:, None]
        action = jnp.arange(env.num_actions, dtype=jnp.int32)[None]

        def replay(step: Array, carry: tuple[States, Array, Array]) -> tuple[States, Array, Array]:
            (positions, previous, adapted), played = carry, game.actions[:, step]
            before, live = with_instance(positions, states), step < game.length
            legal = batched.legal_masks(env, before)
            now = Moment(step, before, legal, live, previous, task.steps_left - step)
            index = _index(env, now, run)
            logits = weights[index].sum(1) + self._bias(env, now, key)
            gradient = (action == played[:, None]) - jax.nn.softmax(only_among(now.legal, logits))
            change = jnp.where(live[:, None], self.alpha / index[1].shape[1] * gradient, 0)
            after, _, _ = batched.step_all(env, before, played, live)
            return without_instance(env, after), played, adapted.at[index].add(change[:, None])

        start = (without_instance(env, states), jnp.full_like(game.length, NO_ACTION), weights)
        return count_loop(game.length.max(), replay, start)[2]

    def _bias(self, env: Environment, now: Moment, key: PRNGKeyArray) -> Float[Array, "#M #A"]:
        network, look = guide_of(self.network).network, guide_of(self.network).look_ahead
        if network is None:
            return jnp.zeros((1, 1), jnp.float32)
        if look is None:
            logits, _ = apply(network, env, now.states)
            if logits is not None:
                return _log(legal_priors(env, now.states, logits, now.legal, network))
            look = LookAhead(network=network, temperature=_VALUE_TEMPERATURE)
        key = jax.random.fold_in(key, now.step)
        moves = judge_moves(
            look, env, now.states, now.live, key, legal=now.legal, steps_left=now.steps_left
        )
        return _log(move_priors(moves, look.temperature, env.num_actions))


def _log(priors: Float[Array, "M A"]) -> Float[Array, "M A"]:
    return jnp.log(jnp.maximum(priors, _LEAST_PRIOR))


def _called_again(levels: Levels, level: Int[Array, ""]) -> Levels:
    """A level starts with no game, and with the weights of the one above."""
    return Levels(
        weights=levels.weights.at[:, level].set(levels.weights[:, level + 1]),
        best=levels.best._replace(score=levels.best.score.at[:, level].set(-jnp.inf)),
        calls=levels.calls.at[:, level].set(0),
    )


def _table_shape(env: Environment) -> tuple[int, ...]:
    if environment.optional(env).move_codes:
        return (_CODED_WEIGHTS,)
    contexts = 2 + env.num_actions + env.max_steps
    return min(contexts, max(_MOST_WEIGHTS // env.num_actions, 1)), env.num_actions


def _index(env: Environment, now: Moment, run: Int[Array, "M 1"]) -> tuple[Array, Array]:
    """Takes [M codes A] from the runs' tables: the weights that add up to each move's own.

    Without the game's codes, a move has three: that of its action (what to pack), of its action
    after the previous one (where to go next), and of its action at this step (what to assign to
    whom). Each such context is a row of the table.
    """
    size = _table_shape(env)[0]
    if move_codes := environment.optional(env).move_codes:
        codes = noise.scramble(batched.each(move_codes, now.states).astype(jnp.uint32))
        return run[:, None], (codes % size).astype(jnp.int32)[:, None]
    always = jnp.zeros_like(now.previous)
    rows = [always, 2 + now.previous, always + 2 + env.num_actions + now.step]
    return run, jnp.stack(rows, axis=1) % size
