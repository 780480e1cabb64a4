"""A beam, and how it goes one level deeper."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._base.pytree import count_loop, select, take, ungrouped
from mcts_jax.environment import Environment, States
from mcts_jax.environment.instance import without_instance
from mcts_jax.search.moves.solution import Solution
from mcts_jax.search.trees.tree import NO_ACTION
from mcts_jax.solvers.beam.expansion import Expansion, Positions
from mcts_jax.solvers.beam.selection import (
    History,
    Ranking,
    on_boards,
    priorities,
    with_repeats_last,
)
from mcts_jax.solvers.protocol import Task


class Finish(NamedTuple):
    """The best whole game so far, by its last move."""

    score: Float[Array, " B"]
    length: Int[Array, " B"]
    slot: Int[Array, " B"]
    action: Int[Array, " B"]


class Beam(NamedTuple):
    positions: Positions
    above: States  # [P ...] the level above, without its instances
    history: History | None  # a beam of rollouts has none, since its values are luck
    score: Float[Array, " P"]  # of the moves so far; −∞ in an empty slot
    parent: Int[Array, "T P"]  # row t: how each slot was reached by move t
    action: Int[Array, "T P"]
    depth: Int[Array, ""]
    finish: Finish

    @property
    def alive(self) -> Bool[Array, " P"]:
        return self.score > -jnp.inf

    @property
    def promising(self) -> Bool[Array, " P"]:
        """Whose estimate is above their board's best finish."""
        estimate = (self.score + self.positions.value).reshape(-1, len(self.finish.score))
        return (estimate > self.finish.score[None]).ravel()


def start_beam(env: Environment, ranking: Ranking, task: Task, width: int) -> Beam:
    """Rollouts start from every slot, since one slot would try only a few first moves."""
    is_over, rolls_out = task.steps_left == 0, ranking.rollout is not None
    boards, zeros = len(is_over), jnp.zeros(len(is_over), jnp.int32)
    slot = jnp.arange(width * boards, dtype=jnp.int32)
    trail = jnp.zeros((env.max_steps, len(slot)), jnp.int32)
    roots, steps_left = take((without_instance(env, task.states), task.steps_left), slot % boards)
    no_action = jnp.full_like(slot, NO_ACTION)
    no_rest = Solution.none(len(slot), env.max_steps if rolls_out else 0)

    def zero_or_none(where: Array) -> Array:
        return jnp.where(where, jnp.float32(0), -jnp.inf)

    return Beam(
        positions=Positions(slot, no_action, steps_left, no_rest.score, no_rest.actions),
        above=roots,
        history=None if rolls_out else History.empty(len(slot), env.max_steps),
        score=zero_or_none(((slot < boards) | rolls_out) & ~is_over[slot % boards]),
        parent=trail,
        action=trail,
        depth=jnp.int32(0),
        finish=Finish(zero_or_none(is_over), zeros, zeros, zeros),
    )


def deepen(
    env: Environment,
    ranking: Ranking,
    beam: Beam,
    expansion: Expansion,
    states: States,
    axis: str | None = None,
) -> Beam:
    """Devices along `axis`, which all hold the whole beam, share some of the work."""
    continuing, ending, tried = expansion
    slots, boards = len(tried), len(beam.finish.score)
    slot = jnp.arange(slots, dtype=jnp.int32)

    def in_columns(field: Float[Array, "P K"]) -> Float[Array, "N B"]:
        return field.T.reshape(-1, boards)

    estimate, ids = jax.tree.map(in_columns, (beam.score[:, None] + continuing.q, continuing.ids))
    priority = priorities(estimate, ids, ranking._diversity_in(env), axis)
    hashes, history = on_boards(ids.whole), beam.history
    if history is not None:
        is_repeat = history.holds(hashes, estimate)
        priority = with_repeats_last(priority, is_repeat, width=slots // boards)
    best, place = jax.lax.top_k(priority.T, slots // boards)
    chosen, is_filled = place.T.ravel() * boards + slot % boards, best.T.ravel() > -jnp.inf
    if history is not None:
        kept, its_estimate, was_held = take(ungrouped((hashes, estimate, is_repeat)), chosen)
        history = history.added(kept, its_estimate, is_new=is_filled & ~was_held)

    parent = chosen % slots
    move = take(continuing, (parent, chosen // slots))
    steps_left = beam.positions.steps_left[parent] - 1

    ended = (beam.score + ending.q[:, 0]).reshape(-1, boards)
    last = ended.argmax(0).astype(jnp.int32) * boards + slot[:boards]
    candidate = Finish(ended.max(0), jnp.full(boards, beam.depth + 1), last, ending.action[last, 0])
    return Beam(
        positions=Positions(parent, move.action, steps_left, move.q - move.reward, move.rest),
        above=states,
        history=history,
        score=jnp.where(is_filled, beam.score[parent] + move.reward, -jnp.inf),
        parent=beam.parent.at[beam.depth].set(parent),
        action=beam.action.at[beam.depth].set(move.action),
        depth=beam.depth + 1,
        finish=select(candidate.score > beam.finish.score, candidate, beam.finish),
    )


def best_solution(beam: Beam) -> Solution:
    """Each board's best finish, or the rollout of its first slot if that is better."""
    finish, (*_, value, rest) = beam.finish, beam.positions
    last = (
        jnp.full_like(beam.action[:, : len(finish.slot)].T, NO_ACTION).at[:, 0].set(finish.action)
    )
    is_played = (finish.length > 0).astype(jnp.int32)
    ending = Solution(last, is_played, finish.score)
    best = _way_to(beam, finish.slot, finish.length - is_played).then(ending)
    if not rest.shape[1]:
        return best
    first = jnp.arange(len(finish.slot), dtype=jnp.int32)
    length = (rest[first] != NO_ACTION).sum(1, dtype=jnp.int32)
    rollout = Solution(rest[first], length, (beam.score + value)[first])
    return best.or_better(_way_to(beam, first, jnp.full_like(first, beam.depth)).then(rollout))


def _way_to(beam: Beam, slot: Int[Array, " B"], depth: Int[Array, " B"]) -> Solution:
    """The moves from the start to a slot at a depth, with a score of 0."""
    max_steps = len(beam.parent)

    def step_back(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (slot, actions), step = carry, max_steps - 1 - done
        actions = actions.at[:, step].set(beam.action[step, slot])
        return jnp.where(step < depth, beam.parent[step, slot], slot), actions

    start = (slot, jnp.zeros((len(slot), max_steps), jnp.int32))
    actions = count_loop(max_steps, step_back, start)[1]
    return Solution(actions, depth, jnp.zeros(len(slot), jnp.float32))
