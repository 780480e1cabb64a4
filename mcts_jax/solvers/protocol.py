"""What a search must offer to run under `solve` or to teach, and the one loop over its steps.

A solver counts its *work* in any unit that takes about the same time throughout. The driver
measures how much of it a device does in a second, so a solver never reads a clock.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import play
from mcts_jax._base.meshes import on_any_mesh
from mcts_jax._base.pytree import PyTree, ceil_div, select, while_loop
from mcts_jax.environment import Environment, States, goals, require_solutions
from mcts_jax.environment.traced import TracedGame
from mcts_jax.search.moves.network import as_pytree
from mcts_jax.search.moves.solution import Solution, verified
from mcts_jax.solvers.record import SearchRecord

UNLIMITED = 1e30  # work
_DEFAULT_BATCH = 16
_MOST_STEPS = 2**20  # of a call, since a far longer sum of work would stop growing in 32 bits


class Task(NamedTuple):
    """The B states that one device solves together.

    Attributes:
        states: [B ...] the states.
        steps_left: [B] moves until the horizon. It is 0 where there is nothing to solve.
        known: solutions to build on, where they are `found`.
        expected_steps: the length of the longest good game so far, or 0 if there is none.
    """

    states: States
    steps_left: Int[Array, " B"]
    known: Solution
    expected_steps: Int[Array, ""]


class Effort(NamedTuple):
    """How much work a solver may do.

    Attributes:
        now: the work of this step. A step may do less, and is then called again.
        remaining: the work that fits until the time is up. At 0, the solver should reach a whole
            game by the cheapest way. While nothing limits it, it is 10³⁰.
        overhead: the work that would take as long as one of `Progress.levels`.
    """

    now: Float[Array, ""]
    remaining: Float[Array, ""]
    overhead: Float[Array, ""]


class Progress(NamedTuple):
    """What a step has done.

    Attributes:
        simulations: [B] or a scalar: how many it ran for each state.
        work: by default, the simulations of all states together.
        is_done: whether the search has ended. By default it ends once no work remains.
        levels: how often it paid a cost that no effort changes, such as sorting a beam.
        share_done: how much of the whole search is done, for a progress bar.
    """

    simulations: Int[Array, "*B"] | int
    work: Float[Array, ""] | None = None
    is_done: Bool[Array, ""] | None = None
    levels: Int[Array, ""] | int = 0
    share_done: Float[Array, ""] | float = 0.0


class Pace(NamedTuple):
    """What a solver's first, quick pass over the states has shown.

    Attributes:
        work: the work that one device can do in the time that there is for all states.
        overhead: as for `Effort`.
        work_per_simulation: the mean work of one simulation.
        steps: the number of moves in a game.
        size: the size at which all this was measured.
    """

    work: float
    overhead: float
    work_per_simulation: float
    steps: int
    size: "Size | None" = None


class Workload(NamedTuple):
    """What a solver is sized for. With neither `simulations` nor `pace`, it is the first pass.

    Attributes:
        num_states: how many there are.
        devices: how many share them.
        lanes: how many simulations at once keep a device busy.
        memory: the bytes that a device can spare.
        simulations: the simulations of each move, if that is the budget.
        pace: if the budget is seconds.
        stages: how many the user has asked for, if any.
        keeps_record: whether the user has asked for a `SearchRecord`.
        short_seconds: with a budget of seconds, the time for all states that the first pass should
            be sized for. It is the whole of a short budget, so that this size can stay.
        is_repeated: whether a schedule will solve each state again, so that plays should differ.
        is_long: whether the budget is longer than that, and so can afford to compile a second size.
    """

    num_states: int
    devices: int
    lanes: int
    memory: float
    simulations: int | None = None
    pace: Pace | None = None
    stages: int | None = None
    keeps_record: bool = False
    short_seconds: float | None = None
    is_repeated: bool = False
    is_long: bool = False

    @property
    def tolerance(self) -> float:
        """The factor by which the first size must be wrong, for another to be worth compiling."""
        return 1.5 if self.is_long else 4.0


class Stage(NamedTuple):
    """One play of each state.

    Attributes:
        opening: the share of the best game so far that it starts after.
        cost: its time, beside that of the other stages.
    """

    opening: float = 0.0
    cost: float = 1.0


class Size(NamedTuple):
    """How a solver meets a workload.

    Attributes:
        solver: the solver, with its static sizes set. Each new size is compiled, so they should be
            few.
        batch: B, the states that a device solves together.
        plays: how many of a batch's places each state should take, to be solved side by side.
        team: how many devices hold each batch, and share its work along the axis "devices".
        stages: the plays that follow each other. By default they start evenly through the game.
        work: the work of a whole search, if the budget is simulations and the search has no end of
            its own.
        finishes_slowly: whether a game takes seconds even with no effort.
    """

    solver: "Solver"
    batch: int
    plays: int = 1
    team: int = 1
    stages: tuple[Stage, ...] | None = None
    work: float = UNLIMITED
    finishes_slowly: bool = False


class Solver(PyTree):
    """A search, as pure functions. Subclass this and write `init`, `step` and `best`.

    A subclass is a frozen dataclass whose fields are traced. If it has a field `network` that is
    None, `solve` puts its model there.
    """

    @property
    def name(self) -> str:
        """What results call it, and what a game's `shipped_model` is asked for."""
        return type(self).__name__

    @property
    def is_random(self) -> bool:
        """Whether a second search of a state may find another game."""
        return True

    def init(self, env: Environment, task: Task, key: PRNGKeyArray) -> Any:
        """Starts a search.

        Args:
            env: the game.
            task: its B states.
            key: the key for all the search's random numbers.

        Returns:
            The search's state: any pytree of arrays.
        """
        raise NotImplementedError

    def step(
        self, env: Environment, task: Task, state: Any, effort: Effort
    ) -> tuple[Any, Progress]:
        """Searches a little further. The clock and Ctrl-C are heard only between steps.

        Args:
            env: the game.
            task: its B states.
            state: the search's state.
            effort: how much work it may do.

        Returns:
            The next state, with the same shapes and types, and what the step has done.
        """
        raise NotImplementedError

    def best(self, state: Any) -> Solution:
        """The best whole games so far.

        Args:
            state: the search's state.

        Returns:
            One for each of the B states, with a score of −∞ where there is none yet.
        """
        raise NotImplementedError

    def size_for(self, env: Environment, workload: Workload) -> Size:
        """Chooses the sizes that are compiled in. It runs on the host, before `init`.

        By default the game must be for one player without chance, and a budget of N simulations a
        move becomes N · `max_steps` for each state.

        Args:
            env: the game.
            workload: the states, the devices and the budget.

        Returns:
            The sizes.
        """
        require_solutions(env, self.name)
        batch = even_split(ceil_div(workload.num_states, workload.devices), _DEFAULT_BATCH)
        if workload.simulations is None:
            return Size(self, batch)
        return Size(self, batch, work=workload.simulations * env.max_steps * batch)

    def with_model(self, model: Any) -> Self:
        """Takes the model of `solve`. It is asked only if its field `network` is None.

        Args:
            model: the caller's `Model` or network, or else the one that the game ships for it.

        Returns:
            The solver that is to run. By default, it has the model as its `network`.
        """
        return self.replace(network=as_pytree(model))

    def improver(self, env: Environment) -> "Solver | None":
        """What goes on from its best games, in the last quarter of a budget of seconds.

        Args:
            env: the game.

        Returns:
            A solver, or by default None.
        """
        return None

    def record(
        self, env: Environment, state: Any, fetch: Callable[[Any], Any], lane: int
    ) -> SearchRecord | None:
        """What it did for one state. `fetch` brings a part of `state` to the host."""
        return None

    def as_expert(self, env: Environment, simulations: int, sampled_moves: Any) -> Any:
        """The `Expert` that it is in training, unless training is to imitate its best game."""
        return None


def usual_steps(env: Environment) -> float:
    """A guess at the length of a game, where none has been played yet."""
    return 0.6 * env.max_steps


def even_stages(count: int) -> tuple[Stage, ...]:
    return tuple(Stage(number / count, 1 - number / count) for number in range(count))


def even_split(total: int, most: float) -> int:
    """The size of the fewest equal batches of at most `most`, and at least 1."""
    return ceil_div(total, ceil_div(total, max(int(most), 1)))


def require_memory(needed: float, free: float, what: str, advice: str) -> None:
    if needed > free:
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, "
            f"and a device has {free / 2**30:,.1f} GiB free: {advice}"
        )


FEWER_SIMULATIONS = "lower --simulations, or `simulations` in Python"


class Tally(NamedTuple):
    """What some steps have done together."""

    simulations: Int[Array, " B"]
    work: Float[Array, ""]
    levels: Int[Array, ""]
    is_done: Bool[Array, ""]
    share_done: Float[Array, ""]
    steps: Int[Array, ""]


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
        tally = carry[1]
        may_go_on = (tally.steps < _MOST_STEPS) | (effort.now >= UNLIMITED)
        return ~tally.is_done & (spent(tally) < effort.now) & may_go_on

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
            steps=tally.steps + 1,
        )

    is_done |= ~task.steps_left.any()
    zero, none = jnp.float32(0), jnp.int32(0)
    nothing = Tally(jnp.zeros_like(task.steps_left), zero, none, is_done, zero, none)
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
    states = goals.attempts(env, states)
    games = play.new_games(env, states)
    task = task_of(env, games, known and verified(env, states, known, env.max_steps))
    effort = Effort(jnp.float32(UNLIMITED), jnp.float32(UNLIMITED), overhead=jnp.float32(0))
    state, tally = run_steps(solver, env, task, solver.init(env, task, key), effort)
    played = play.follow(env, games, best_within_horizon(solver, task, state))
    return play.as_finished(env, played.replace(simulations=tally.simulations))
