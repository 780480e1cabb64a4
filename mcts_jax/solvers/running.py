"""The one loop over a solver's steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import play
from mcts_jax._base.meshes import on_any_mesh
from mcts_jax._base.pytree import select, while_loop
from mcts_jax.environment import Environment, States
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search.moves.replay import verified
from mcts_jax.search.moves.solution import Solution
from mcts_jax.solvers.protocol import UNLIMITED, Effort, Solver, Task


class Tally(NamedTuple):
    """What some steps have done together."""

    simulations: Int[Array, " B"]
    work: Float[Array, ""]
    levels: Int[Array, ""]
    is_done: Bool[Array, ""]
    share_done: Float[Array, ""]


def task_of(env: Environment, games: play.Games, known: Solution | None = None) -> Task:
    """The rest of some games."""
    known = known or Solution.none(*games.played.actions.shape)
    return Task(games.states, play.steps_left(env, games), known, expected_steps=jnp.int32(0))


def run_steps(
    solver: Solver, env: Environment, task: Task, state: Any, effort: Effort, is_done: Any = False
) -> tuple[Any, Tally]:
    """Takes steps until they have done the work `effort.now`, or the search has ended."""

    def spent(tally: Tally) -> Float[Array, ""]:
        return tally.work + tally.levels * effort.overhead

    def goes_on(carry: tuple[Any, Tally]) -> Bool[Array, ""]:
        return ~carry[1].is_done & (spent(carry[1]) < effort.now)

    def step(carry: tuple[Any, Tally]) -> tuple[Any, Tally]:
        state, tally = carry
        remaining = jnp.maximum(effort.remaining - spent(tally), 0)
        left = effort._replace(now=effort.now - spent(tally), remaining=remaining)
        state, progress = solver.step(env, task, state, left)
        simulations = jnp.broadcast_to(progress.simulations, task.steps_left.shape)
        work = jnp.maximum(simulations.sum() if progress.work is None else progress.work, 1)
        return state, Tally(
            simulations=tally.simulations + simulations.astype(jnp.int32),
            work=tally.work + work.astype(jnp.float32),
            levels=tally.levels + progress.levels,
            is_done=remaining <= work if progress.is_done is None else progress.is_done,
            share_done=jnp.asarray(progress.share_done, jnp.float32),
        )

    is_done |= ~task.steps_left.any()
    zero = jnp.float32(0)
    nothing = Tally(jnp.zeros_like(task.steps_left), zero, jnp.int32(0), is_done, zero)
    return while_loop(goes_on, step, (state, nothing), like=(solver, task))


def best_within_horizon(solver: Solver, task: Task, state: Any) -> Solution:
    """The solver's best games. One that is over already has a solution without moves."""
    best = solver.best(state)
    none = Solution.none(*task.known.actions.shape)
    best = jax.tree.map(lambda own, like: own.astype(like.dtype), best, none)
    best = select(best.length <= task.steps_left, best, none)
    return select(task.steps_left > 0, best, none._replace(score=jnp.zeros_like(none.score)))


@on_any_mesh("states")
@jax.jit
def run_to_the_end(
    game: TracedGame, states: States, key: PRNGKeyArray, solver: Solver, known: Solution | None
) -> play.Games:
    """Runs a sized solver whose search has an end of its own, as one XLA program."""
    env = game.env
    games = play.start_games(env, states)
    task = task_of(env, games, known and verified(env, states, known, env.max_steps))
    effort = Effort(jnp.float32(UNLIMITED), jnp.float32(UNLIMITED), overhead=jnp.float32(0))
    state, tally = run_steps(solver, env, task, solver.init(env, task, key), effort)
    played = play.follow(env, games, best_within_horizon(solver, task, state))
    return played.replace(simulations=tally.simulations)
