"""One level of beam search: expand, drop duplicates, keep the most promising."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax import environment
from mcts_jax._pytree import count_loop, select
from mcts_jax.beam.expansion import Children, Endings, expand
from mcts_jax.environment import Environment, States
from mcts_jax.search import noise
from mcts_jax.search.evaluation import Network
from mcts_jax.search.solution import Solution
from mcts_jax.search.tree import NO_ACTION

NO_SLOT = -1
_LOST_ONE_IN = 8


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
    depth: Int[Array, " B"]  # the same for all
    finish: Finish
    expanded: Int[Array, " B"]

    @property
    def alive(self) -> Bool[Array, " P"]:
        return self.score > -jnp.inf


class Level(NamedTuple):
    """What one step found, for training."""

    children: Children
    endings: Endings
    successor: Int[Array, "K P"]  # the slot that holds each child's position, or NO_SLOT


def start_beam(env: Environment, states: States, max_width: int) -> Beam:
    is_over = environment.are_over(env, states)
    slots, zeros = max_width * len(is_over), jnp.zeros(len(is_over), jnp.int32)
    score = (
        jnp.full(slots, -jnp.inf, jnp.float32)
        .at[: len(is_over)]
        .set(jnp.where(is_over, -jnp.inf, 0))
    )
    trail = jnp.zeros((env.max_steps, slots), jnp.int32)
    return Beam(
        states=jax.tree.map(lambda x: x[jnp.arange(slots) % len(x)], states),
        score=score,
        parent=trail,
        action=trail,
        depth=zeros,
        finish=Finish(jnp.where(is_over, 0, -jnp.inf).astype(jnp.float32), zeros, zeros, zeros),
        expanded=zeros,
    )


def deepen(
    env: Environment,
    network: Network | None,
    beam: Beam,
    width: Int[Array, ""] | int,
    keep: int,
    variation: Int[Array, " B"] | None = None,
) -> tuple[Beam, Level]:
    """Expands the best `width` slots of each board. The new beam fills all of them.

    A board whose `variation` is not 0 loses some candidates at random, and so goes another way.
    """
    slots, boards = len(beam.score), len(beam.depth)
    slot = jnp.arange(slots, dtype=jnp.int32)
    alive = beam.alive & (slot < width * boards)
    children, endings = expand(env, network, beam.states, alive, keep)

    promise = (beam.score[None] + children.promise).ravel()
    board = jnp.tile(slot % boards, keep).astype(jnp.uint32)
    original = _originals(children.fingerprint.ravel() + noise.scramble(board), promise)
    is_original = original == jnp.arange(len(promise))
    if variation is not None:
        seed = variation.astype(jnp.uint32)[board]
        is_lost = (seed != 0) & (
            noise.scramble(children.fingerprint.ravel() + seed) % _LOST_ONE_IN == 0
        )
        is_first = jnp.arange(len(promise)) < boards  # spared, so that the beam never dies out
        is_original = is_original & ~is_lost | is_first & is_lost
    by_board = jnp.where(is_original, promise, -jnp.inf).reshape(-1, boards).T
    best, place = jax.lax.top_k(by_board, slots // boards)
    chosen, is_filled = place.T.ravel() * boards + slot % boards, best.T.ravel() > -jnp.inf

    parent, action = chosen % slots, children.action.ravel()[chosen]
    before = jax.tree.map(lambda field: field[parent], beam.states)
    # When no slot is filled there is no legal move to show the game.
    states, reward, _ = jax.lax.cond(
        is_filled.any(),
        lambda: environment.step_all(env, before, action, is_filled),
        lambda: (before, jnp.zeros_like(beam.score), jnp.zeros_like(beam.score)),
    )
    score = jnp.where(is_filled, beam.score[parent] + reward, -jnp.inf)

    ended = (beam.score + endings.reward).reshape(-1, boards)
    last = ended.argmax(0).astype(jnp.int32) * boards + slot[:boards]
    rival = Finish(ended.max(0), beam.depth + 1, last, endings.action[last])
    deeper = Beam(
        states=states,
        score=score,
        parent=beam.parent.at[beam.depth[0]].set(parent),
        action=beam.action.at[beam.depth[0]].set(action),
        depth=beam.depth + 1,
        finish=select(rival.score > beam.finish.score, rival, beam.finish),
        expanded=beam.expanded + alive.reshape(-1, boards).sum(0, dtype=jnp.int32),
    )
    slot_of = jnp.full(len(promise), NO_SLOT, jnp.int32)
    slot_of = slot_of.at[jnp.where(is_filled, chosen, len(promise))].set(slot, mode="drop")
    successor = jnp.where(promise > -jnp.inf, slot_of[original], NO_SLOT)
    return deeper, Level(children, endings, successor.reshape(keep, slots))


def _originals(fingerprint: UInt[Array, " N"], promise: Float[Array, " N"]) -> Int[Array, " N"]:
    """For each candidate, the most promising one of the same position.

    A hash table costs far less than a sort. Where two positions share a bucket, the duplicates of
    the worse one go unnoticed.
    """
    count = len(promise)
    buckets = 1 << count.bit_length()
    index = jnp.arange(count, dtype=jnp.int32)
    bucket = (fingerprint & buckets - 1).astype(jnp.int32)
    highest = jnp.full(buckets, -jnp.inf, jnp.float32).at[bucket].max(promise)
    leading = jnp.where(promise == highest[bucket], index, count)
    leader = jnp.full(buckets, count, jnp.int32).at[bucket].min(leading)[bucket]
    return jnp.where(fingerprint[leader] == fingerprint, leader, index)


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
