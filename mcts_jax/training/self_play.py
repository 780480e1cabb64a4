"""Plays a generation's games by any expert. When a game ends, a new one starts in its place."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import play
from mcts_jax._base import devices
from mcts_jax._base.arrays import bytes_of
from mcts_jax._base.devices import AXIS, REPLICATED, SHARDED
from mcts_jax._base.pytree import select, take, ungrouped, while_loop
from mcts_jax.config.options import TrainingConfig
from mcts_jax.environment import Environment, States, goals
from mcts_jax.environment.instance import instance_of, with_instance, without_instance
from mcts_jax.models.agent import Weights
from mcts_jax.search.trees.tree import NO_ACTION
from mcts_jax.solvers.expert import Act, Decision, Expert
from mcts_jax.training.objectives import Objective, PlayedGames
from mcts_jax.training.replay import NewSamples, Samples
from mcts_jax.training.run_folder import RunError
from mcts_jax.training.starts import OWN_GAME, Curriculum, after_random_moves, drawn_from

_SECONDS_PER_CALL = 0.3  # between calls the host shows progress and hears signals
_GROWTH = 4  # of a call's work


class Request(NamedTuple):
    """Which games to play. All of it is traced, so evaluation can share self-play's program."""

    weights: Weights
    board_key: PRNGKeyArray
    search_key: PRNGKeyArray
    games: int
    noise: float  # 1 to explore, 0 to play for the score
    stage: int = OWN_GAME  # of the curriculum
    instances: States | None = None  # to play in place of dealt ones: in order, unless it explores


class Played(NamedTuple):
    new: NewSamples
    solved: Int[Array, ""]  # how many games did not fail
    mean_score: Float[Array, ""]  # of those
    deviation: Float[Array, ""]  # the standard deviation of their scores
    busy: Float[Array, ""]  # the share of lanes that held a live game
    moves: Any  # how many samples are valid


class _Moves(NamedTuple):
    positions: States
    notes: dict[str, Array]
    reward: Float[Array, "*moves"]
    sign: Float[Array, "*moves"]
    score: Float[Array, "*moves"]  # before the move, of the player who made it


class _UnderWay(NamedTuple):
    """A device's G games, of which P are being played."""

    boards: States  # [G ...] at their start, and once they are over, at their end
    games: play.Games  # [P]
    number: Int[Array, " P"]  # of each among the G
    carry: Any  # the expert's
    started: Int[Array, ""]
    turns: Int[Array, ""]
    moves: _Moves  # [G T ...]
    lengths: Int[Array, " G"]
    scores: Float[Array, " G"]
    is_thinking: Bool[Array, ""]  # whether the expert has paused within a move
    is_stuck: Bool[Array, ""]  # whether the expert has had no move for a live game


class SelfPlayLoop:
    """Each device has room for `games`, and plays `lanes` of them at once.

    `make_expert` is called under `jit`. Outside it, the state has a leading axis of devices.
    """

    def __init__(
        self,
        env: Environment,
        config: TrainingConfig,
        objective: Objective,
        make_expert: Callable[[Request], Expert],
        games: int,
        lanes: int,
    ) -> None:
        self._own_env, self._objective, self._make_expert = env, objective, make_expert
        self._env = goals.with_goals(env)
        self._curriculum = Curriculum(env, config)
        self._random_moves = config.random_moves
        self._games, self._lanes = games, min(lanes, games)
        self.start = devices.sharded_jit(self._start, (REPLICATED,), SHARDED)
        self.advance = devices.sharded_jit(
            self._advance,
            (SHARDED, REPLICATED, REPLICATED),
            (SHARDED, REPLICATED),
            donate_argnums=0,
        )
        layout = Played._make((SHARDED, *[REPLICATED] * 5))
        self.collect = devices.sharded_jit(self._collect, (SHARDED, REPLICATED), layout)

    def __call__(self, request: Request, report: Callable[[int, int], None]) -> Played:
        """It reports how many games have ended, and how many moves have been made."""
        state, ended, work = self.start(request), 0, 1.0
        while ended < request.games:
            began = time.perf_counter()
            state, counts = self.advance(state, request, np.float32(work))
            ended, moves, stuck = jax.device_get(counts).tolist()
            if stuck:
                raise RunError("the expert found no move in a game that is not over")
            work = max(work * min(_SECONDS_PER_CALL / (time.perf_counter() - began), _GROWTH), 1)
            report(ended, moves)
        # The host has that count already, so it need not wait for the samples.
        return self.collect(state, request)._replace(moves=moves)

    def shapes(self, request: Request) -> Played:
        """Tracing shows a game, a network or an expert that does not fit."""
        state, _ = self.advance.eval_shape(self.start.eval_shape(request), request, np.float32(1))
        return self.collect.eval_shape(state, request)

    def bytes_held(self, request: Request) -> tuple[float, float]:
        """By one device: for the moves of its games, and for its expert's searches."""
        state = self.start.eval_shape(request)
        return bytes_of(state.moves) / jax.device_count(), bytes_of(
            state.carry
        ) / jax.device_count()

    def _wanted(self, request: Request) -> Int[Array, ""]:
        """How many games this device plays. The devices take them in turn."""
        count = jax.device_count()
        return (request.games - jax.lax.axis_index(AXIS) + count - 1) // count

    def _start(self, request: Request) -> _UnderWay:
        env, expert = self._env, self._make_expert(request)
        lane, game = (
            jnp.arange(self._lanes, dtype=jnp.int32),
            jnp.arange(self._games, dtype=jnp.int32),
        )
        numbers = game * jax.device_count() + jax.lax.axis_index(AXIS)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(request.board_key, numbers)
        if request.instances is None:
            boards = jax.vmap(self._curriculum.deal, (0, None, 0))(keys, request.stage, numbers)
        else:
            boards = drawn_from(self._own_env, request.instances, keys, numbers, request.noise > 0)
        if self._random_moves:
            key = devices.device_key(jax.random.split(request.board_key)[1])
            opened = after_random_moves(env, goals.attempts(env, boards), key, self._random_moves)
            boards = select(jnp.asarray(request.noise > 0)[None], goals.own_states(opened), boards)
        games = self._new_games(boards, lane).replace(finished=lane >= 0)

        zeros = jnp.zeros(self._lanes, jnp.float32)
        decision = Decision.certain(env, lane, zeros)
        moves = jax.tree.map(
            lambda x: jnp.zeros_like(x, shape=(self._games, env.max_steps, *x.shape[1:])),
            jax.eval_shape(self._record, games, decision, zeros, zeros),
        )
        state = _UnderWay(
            boards=boards,
            games=games,
            number=lane,
            carry=expert.init(env, games),
            started=jnp.int32(0),
            turns=jnp.int32(0),
            moves=moves,
            lengths=jnp.zeros_like(game),
            scores=jnp.zeros(self._games, jnp.float32),
            is_thinking=jnp.bool(False),
            is_stuck=jnp.bool(False),
        )
        return take(state, None)

    def _new_games(self, boards: States, numbers: Int[Array, " P"]) -> play.Games:
        return play.new_games(self._env, goals.attempts(self._env, take(boards, numbers)))

    def _record(self, games: play.Games, decision: Decision, reward: Array, sign: Array) -> _Moves:
        env, states = self._own_env, goals.own_states(games.states)
        notes = self._objective.note(env, states, decision)
        score = games.sign * games.played.score
        return _Moves(without_instance(env, states), notes, reward, sign, score)

    def _advance(
        self, states: _UnderWay, request: Request, work: Float[Array, ""]
    ) -> tuple[_UnderWay, Int[Array, " 3"]]:
        """Plays on for a while. It counts the ended games, the moves, and the stuck devices."""
        expert, wanted = self._make_expert(request), self._wanted(request)

        def ended(state: _UnderWay) -> Int[Array, ""]:
            return state.started - (~state.games.finished).sum(dtype=jnp.int32)

        def goes_on(carry: tuple[_UnderWay, Array]) -> Bool[Array, ""]:
            state, work_left = carry
            return (work_left > 0) & (ended(state) < wanted) & ~state.is_stuck

        def turn(carry: tuple[_UnderWay, Array]) -> tuple[_UnderWay, Array]:
            state, work_left = carry
            state = self._restart_finished(expert, state, wanted)
            key = jax.random.fold_in(devices.device_key(request.search_key), state.turns)
            act = expert.act(self._env, state.carry, state.games, key, work_left)
            return self._after(act, state), work_left - act.work

        state, _ = while_loop(goes_on, turn, (take(states, 0), work))
        under_way = jnp.where(state.games.finished, 0, state.games.played.length)
        moves = state.lengths.sum(dtype=jnp.int32) + under_way.sum(dtype=jnp.int32)
        counts = jnp.stack([ended(state), moves, state.is_stuck.astype(jnp.int32)])
        return take(state, None), jax.lax.psum(counts, AXIS)

    def _restart_finished(self, expert: Expert, state: _UnderWay, wanted: Array) -> _UnderWay:
        is_free = state.games.finished
        if expert.restarts_together:
            is_free &= is_free.all()
        number = state.started + jnp.cumsum(is_free, dtype=jnp.int32) - 1
        is_new = is_free & (number < wanted) & ~state.is_thinking
        new_games = self._new_games(state.boards, number.clip(0, self._games - 1))
        return state._replace(
            games=select(is_new, new_games, state.games),
            number=jnp.where(is_new, number, state.number),
            carry=expert.reset(state.carry, is_new),
            started=state.started + is_new.sum(dtype=jnp.int32),
        )

    def _after(self, act: Act, state: _UnderWay) -> _UnderWay:
        """Makes and records the moves, if the expert has decided on them."""
        env, games = self._own_env, act.games
        is_moving = act.is_decided & ~games.finished
        action = jnp.where(is_moving, act.decision.action, NO_ACTION)
        after, reward, sign = play.moves_and_outcomes(self._env, games, action)
        move = self._record(games, act.decision, reward, sign)
        number = jnp.where(is_moving, state.number, self._games)  # past the end, so it is dropped
        ended = jnp.where(after.finished, number, self._games)

        def stored(index: Any, arrays: Any, values: Any) -> Any:
            return jax.tree.map(lambda x, new: x.at[index].set(new, mode="drop"), arrays, values)

        ends = stored(
            ended,
            without_instance(env, state.boards),
            without_instance(env, goals.own_states(after.states)),
        )
        return state._replace(
            boards=with_instance(ends, state.boards),
            games=after,
            carry=act.carry,
            turns=state.turns + act.is_decided,
            moves=stored((number, games.played.length), state.moves, move),
            lengths=stored(ended, state.lengths, after.played.length),
            scores=stored(ended, state.scores, after.best.score),
            is_thinking=~act.is_decided,
            is_stuck=(is_moving & (action == NO_ACTION)).any(),
        )

    def _collect(self, states: _UnderWay, request: Request) -> Played:
        env, state = self._own_env, take(states, 0)
        positions, notes, reward, sign, score_before = state.moves
        valid = jnp.arange(env.max_steps)[None] < state.lengths[:, None]
        reward, value = goals.learnable(
            self._env, reward, notes.get("value", reward), score_before, valid
        )
        notes = notes | ({"value": value} if "value" in notes else {})
        targets = self._objective.targets(
            env, PlayedGames(notes, reward, sign, valid, state.boards, positions)
        )
        instances, game = instance_of(env, state.boards), None
        if instances is not None:
            game = jax.lax.broadcasted_iota(jnp.int32, valid.shape, 0)
        samples, valid = ungrouped((Samples(positions, targets, game), valid))
        moves, turns = jax.lax.psum((valid.sum(), state.turns), AXIS)
        busy = moves / jnp.maximum(turns * self._lanes, 1)
        new = NewSamples(samples, valid, instances)
        return Played(new, *self._scores(state, request), busy, moves)

    def _scores(self, state: _UnderWay, request: Request) -> tuple[Array, Array, Array]:
        """How many games succeeded, and the mean and the standard deviation of their scores."""
        ends = goals.attempts(self._env, state.boards)
        counts = goals.are_successes(self._env, ends, state.lengths, state.scores)
        counts &= jnp.isfinite(state.scores) & (jnp.arange(self._games) < self._wanted(request))

        def total(values: Any) -> Array:
            return jax.lax.psum(jnp.where(counts, values, 0).sum(), AXIS)

        solved = total(1)
        mean = total(state.scores) / solved
        return (
            solved,
            mean,
            jnp.sqrt(total(jnp.square(state.scores - mean)) / jnp.maximum(solved - 1, 1)),
        )
