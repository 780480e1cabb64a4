"""One level of beam search: drop duplicates, and keep those of highest estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax import environment
from mcts_jax._pytree import count_loop, select, take
from mcts_jax.beam.expansion import Expansion
from mcts_jax.environment import Environment, States
from mcts_jax.search import noise
from mcts_jax.search.solution import Solution
from mcts_jax.search.tree import NO_ACTION


class Finish(NamedTuple):
    """The best whole game so far, by its last move."""

    score: Float[Array, " B"]
    length: Int[Array, " B"]
    slot: Int[Array, " B"]
    action: Int[Array, " B"]


class Beam(NamedTuple):
    states: States  # [P ...]
    score: Float[Array, " P"]  # of the moves so far; −∞ in an empty slot
    parent: Int[Array, "T P"]  # row t: how each slot was reached by move t
    action: Int[Array, "T P"]
    depth: Int[Array, ""]
    finish: Finish
    expanded: Int[Array, " B"]  # positions

    @property
    def alive(self) -> Bool[Array, " P"]:
        return self.score > -jnp.inf


def start_beam(env: Environment, states: States, width: int) -> Beam:
    is_over = environment.are_over(env, states)
    boards, zeros = len(is_over), jnp.zeros(len(is_over), jnp.int32)
    slot = jnp.arange(width * boards, dtype=jnp.int32)
    trail = jnp.zeros((env.max_steps, len(slot)), jnp.int32)

    def zero_or_none(where: Array) -> Array:
        return jnp.where(where, jnp.float32(0), -jnp.inf)

    return Beam(
        states=take(states, slot % boards),
        score=zero_or_none((slot < boards) & ~is_over[slot % boards]),
        parent=trail,
        action=trail,
        depth=jnp.int32(0),
        finish=Finish(zero_or_none(is_over), zeros, zeros, zeros),
        expanded=zeros,
    )


def deepen(env: Environment, beam: Beam, expansion: Expansion) -> Beam:
    continuing, ending, tried = expansion
    (slots, keep), boards = continuing.q.shape, len(beam.expanded)
    slot = jnp.arange(slots, dtype=jnp.int32)

    q = (beam.score[None] + continuing.q.T).ravel()
    board = jnp.tile(slot % boards, keep).astype(jnp.uint32)
    is_best = _best_of_equals(continuing.state_hash.T.ravel() + noise.scramble(board), q)
    by_board = jnp.where(is_best, q, -jnp.inf).reshape(-1, boards).T
    best, place = jax.lax.top_k(by_board, slots // boards)
    chosen, is_filled = place.T.ravel() * boards + slot % boards, best.T.ravel() > -jnp.inf

    parent, action = chosen % slots, continuing.action.T.ravel()[chosen]
    states, reward, _ = environment.step_if_any(env, take(beam.states, parent), action, is_filled)

    ended = (beam.score + ending.q[:, 0]).reshape(-1, boards)
    last = ended.argmax(0).astype(jnp.int32) * boards + slot[:boards]
    candidate = Finish(ended.max(0), jnp.full(boards, beam.depth + 1), last, ending.action[last, 0])
    return Beam(
        states=states,
        score=jnp.where(is_filled, beam.score[parent] + reward, -jnp.inf),
        parent=beam.parent.at[beam.depth].set(parent),
        action=beam.action.at[beam.depth].set(action),
        depth=beam.depth + 1,
        finish=select(candidate.score > beam.finish.score, candidate, beam.finish),
        expanded=beam.expanded + (tried > 0).reshape(-1, boards).sum(0, dtype=jnp.int32),
    )


def _best_of_equals(state_hash: UInt[Array, " N"], q: Float[Array, " N"]) -> Array:
    """Marks the best candidate of each position.

    A hash table costs far less than a sort. Where two positions share a bucket, the duplicates of
    the worse one go unnoticed.
    """
    count = len(q)
    buckets = 1 << count.bit_length()
    index = jnp.arange(count, dtype=jnp.int32)
    bucket = (state_hash & buckets - 1).astype(jnp.int32)
    highest = jnp.full(buckets, -jnp.inf, jnp.float32).at[bucket].max(q)
    leading = jnp.where(q == highest[bucket], index, count)
    leader = jnp.full(buckets, count, jnp.int32).at[bucket].min(leading)[bucket]
    return (leader == index) | (state_hash[leader] != state_hash)


def best_solution(beam: Beam) -> Solution:
    """Follows each board's best finish back to the start."""
    finish, max_steps = beam.finish, len(beam.parent)

    def step_back(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, actions = carry
        step = max_steps - 1 - done
        is_earlier = step < finish.length - 1
        last = jnp.where(step == finish.length - 1, finish.action, NO_ACTION)
        actions = actions.at[:, step].set(jnp.where(is_earlier, beam.action[step, slot], last))
        return jnp.where(is_earlier, beam.parent[step, slot], slot), actions

    start = (finish.slot, jnp.zeros((len(finish.slot), max_steps), jnp.int32))
    return Solution(count_loop(max_steps, step_back, start)[1], finish.length, finish.score)
