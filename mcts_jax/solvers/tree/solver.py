"""Tree search as a solver: it shares the work that remains among the moves that remain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import environment, play
from mcts_jax._base.pytree import select, static, take, update_if
from mcts_jax.environment import Environment
from mcts_jax.search.algorithm import Algorithm, checked
from mcts_jax.search.moves.solution import Solution, after_moves
from mcts_jax.solvers import record
from mcts_jax.solvers.protocol import Effort, Progress, Size, Solver, Task, Workload
from mcts_jax.solvers.record import SearchRecord, TreeOutline
from mcts_jax.solvers.tree import sizing
from mcts_jax.solvers.tree.thinking import Thinking, TreeExpert

_LONGER_THAN_EXPECTED = 1.15  # a better game is often a longer one
_LONGER_THAN_A_ROLLOUT = 2
_OVERRUN = 3  # a move's search is cut short once it has had so many times its present share
_SLOW_TO_FINISH = 1024  # nodes for each of a device's lanes


class _TreeState(NamedTuple):
    games: play.Games  # as if they had been played from the horizon's start
    skipped: Int[Array, " B"]  # the moves that this pretends to have played
    thinking: Thinking
    key: PRNGKeyArray
    move: Int[Array, ""]
    first_search: Any  # its `TreeOutline`, visits and policy, if a record is kept


class TreeSearch(Solver):
    """Plays each game with a tree search at every move. Its work is its simulations.

    Attributes:
        algorithm: see `mcts_jax.algorithms`.
        leaves: how many leaves are in flight on each tree. By default the algorithm's own number,
            but where that is 1 and the budget is seconds, as many as fill a device.
    """

    algorithm: Algorithm
    leaves: int | None = static(default=None)
    _capacity: int = static(default=2)
    _most_simulations: int = 0  # of a move
    _keeps_record: bool = static(default=False)

    @property
    def name(self) -> str:
        return "custom"

    def size_for(self, env: Environment, workload: Workload) -> Size:
        size = sizing.size_trees(env, self._checked(env), self.leaves, workload)
        sized = self.replace(
            algorithm=size.algorithm,
            _capacity=size.capacity,
            _most_simulations=size.most_simulations,
            _keeps_record=workload.keeps_record,
        )
        is_large = size.capacity * size.boards > _SLOW_TO_FINISH * workload.lanes
        return Size(sized, size.boards, size.plays, stages=size.stages, finishes_slowly=is_large)

    def init(self, env: Environment, task: Task, key: PRNGKeyArray) -> _TreeState:
        games, skipped = play.new_games(env, task.states), env.max_steps - task.steps_left
        played, finished = games.played._replace(length=skipped), task.steps_left == 0
        best = select(finished, played, played.then(task.known))
        games = games.replace(finished=finished, played=played, best=best)
        thinking = Thinking.idle(env, self.algorithm, games, self._capacity)
        first_search = None
        if self._keeps_record:
            by_action = jnp.zeros((len(skipped), env.num_actions), jnp.float32)
            outline = TreeOutline.of(thinking.search.search.tree)
            first_search = (outline, by_action.astype(jnp.int32), by_action)
        return _TreeState(games, skipped, thinking, key, jnp.int32(0), first_search)

    def step(
        self, env: Environment, task: Task, state: _TreeState, effort: Effort
    ) -> tuple[_TreeState, Progress]:
        algorithm, games = self.algorithm, state.games
        leaves = algorithm.parallelism.leaves
        work_per_round = leaves * len(task.steps_left)
        moves_left = self._moves_left(env, task, state)
        affordable = self._affordable_rounds(
            env, games, effort.remaining / work_per_round, moves_left
        )
        simulations = jnp.minimum(jnp.round(affordable) * leaves, 2.0**30).astype(jnp.int32)
        simulations = jnp.minimum(simulations, self._most_simulations)

        key = jax.random.fold_in(state.key, state.move)
        thinking = state.thinking.begun(env, algorithm, games, key, simulations)
        still_due = jnp.minimum(
            thinking.search.rounds_left(algorithm),
            jnp.ceil(_OVERRUN * affordable) - thinking.search.search.rounds,
        )
        # Devices wait for each other after a call, so none may do the roots on top of its share.
        evaluated_roots = ~state.thinking.is_under_way  # which takes about as long as a round
        most_rounds = jnp.ceil(effort.now / work_per_round) - evaluated_roots
        rounds = jnp.clip(still_due, 0, jnp.maximum(most_rounds, 0))
        thinking = thinking.after_rounds(env, algorithm, rounds.astype(jnp.int32))

        is_decided = rounds >= still_due
        after = update_if(
            is_decided, lambda now: self._move(env, now), state._replace(thinking=thinking)
        )
        is_out_of_time = effort.remaining <= (rounds + 2) * work_per_round
        is_cut_short = is_decided & is_out_of_time & _is_answered(env, after.games)
        return after, Progress(
            simulations=after.games.simulations - games.simulations,
            work=(rounds + evaluated_roots) * work_per_round,
            is_done=after.games.finished.all() | is_cut_short,
            share_done=after.move / (state.move + moves_left),
        )

    def best(self, state: _TreeState) -> Solution:
        return after_moves(state.games.best, state.skipped)

    def _checked(self, env: Environment) -> Algorithm:
        return checked(env, self.algorithm, is_kept=getattr(self.algorithm, "keep_tree", False))

    def _move(self, env: Environment, state: _TreeState) -> _TreeState:
        result = state.thinking.result(env, self.algorithm)
        games, action = play.commit(self.algorithm, state.games, result)
        first_search = state.first_search
        if self._keeps_record:
            this_search = (TreeOutline.of(result.tree), result.visits, result.policy)
            first_search = update_if(state.move == 0, lambda _: this_search, first_search)
        return state._replace(
            games=play.make_moves(env, games, action),
            thinking=state.thinking.after_move(action),
            move=state.move + 1,
            first_search=first_search,
        )

    def _moves_left(self, env: Environment, task: Task, state: _TreeState) -> Float[Array, ""]:
        """Of the longest game: by its best solution, or else by earlier games and by rollouts."""
        games, playout_steps = state.games, state.thinking.search.playout_steps
        horizon = play.steps_left(env, games).max()
        estimate = _LONGER_THAN_EXPECTED * task.expected_steps - state.move
        has_evidence = task.expected_steps > 0
        if playout_steps is not None:  # those of the last move's search
            estimate = jnp.maximum(estimate, _LONGER_THAN_A_ROLLOUT * playout_steps.max())
            has_evidence |= state.move > 0
        estimate = jnp.where(has_evidence, jnp.maximum(estimate, state.move / 8), horizon)
        planned = jnp.where(games.finished, 0, games.best.length - games.played.length).max()
        estimate = jnp.where(_is_answered(env, games), planned, estimate)
        return jnp.clip(jnp.maximum(estimate, 2), 1, jnp.maximum(horizon, 1)).astype(jnp.float32)

    def _affordable_rounds(
        self, env: Environment, games: play.Games, rounds: Array, moves_left: Array
    ) -> Float[Array, ""]:
        """This move's share of the `rounds` that remain, once each later move has had its own."""
        may_stop_early = _is_answered(env, games) & (self.algorithm.commit == "solution")
        spare = jnp.maximum(rounds - jnp.where(may_stop_early, 0, moves_left), 0)
        weight = sizing.early_weight(env, self.algorithm)
        return weight * spare / (moves_left + weight - 1)

    def record(
        self, env: Environment, state: _TreeState, fetch: Callable[[Any], Any], lane: int
    ) -> SearchRecord | None:
        trees, visits, policy = jax.tree.map(fetch, state.first_search)
        tree = take(trees, lane * self.algorithm.parallelism.trees)
        tree = tree._replace(size=max(tree.size, 1))  # a game that is over is never searched
        return record.of_tree(tree, visits[lane], policy[lane])

    def as_expert(self, env: Environment, simulations: int, sampled_moves: Any) -> TreeExpert:
        algorithm = self._checked(env)
        if algorithm.restarts:
            raise ValueError("an expert plays each game once, so it cannot have restarts")
        if self.leaves is not None:
            algorithm = algorithm.with_leaves(self.leaves)
        if sampled_moves is not None and algorithm.commit == "solution":
            algorithm = algorithm.replace(commit="value")  # a sampled move leaves the solution
        return TreeExpert(algorithm, simulations, sampled_moves)


class PolicyPlay(TreeSearch):
    """Plays the move of highest prior, whatever the budget."""

    @property
    def name(self) -> str:
        return "policy"

    @property
    def is_random(self) -> bool:
        return False

    def size_for(self, env: Environment, workload: Workload) -> Size:
        return super().size_for(env, workload._replace(simulations=0))


def _is_answered(env: Environment, games: play.Games) -> Bool[Array, ""]:
    return games.best.found.all() & environment.has_solutions(env)
