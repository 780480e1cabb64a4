"""Plays a generation's games. A lane whose game ends starts the next, so few stand idle."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import _devices as devices
from mcts_jax import play
from mcts_jax._devices import AXIS, REPLICATED, SHARDED
from mcts_jax._pytree import select, while_loop
from mcts_jax.environment import Environment, States
from mcts_jax.models.agent import Weights
from mcts_jax.recipes.recipe import Recipe
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.result import SearchResult
from mcts_jax.search.run import game_capacity
from mcts_jax.search.tree import NO_ACTION
from mcts_jax.training.curriculum import OWN_GAME, Curriculum
from mcts_jax.training.replay import Samples

_MOVES_A_CALL = 8  # between calls the host shows progress and hears Ctrl-C


class Request(NamedTuple):
    """Which games to play. All of it is traced, so evaluation shares self-play's program."""

    weights: Weights
    board_key: PRNGKeyArray
    search_key: PRNGKeyArray
    games: int
    noise: float  # 1 to explore, 0 to play for the score
    stage: int = OWN_GAME  # of the curriculum


class Played(NamedTuple):
    samples: Samples
    valid: Bool[Array, " N"]
    mean_score: Float[Array, ""]
    busy: Float[Array, ""]  # the share of lanes that held a live game


PLAYED_LAYOUT: Any = Played._make((SHARDED, SHARDED, REPLICATED, REPLICATED))


def device_games(
    request: Request, slots: Int[Array, " G"], curriculum: Curriculum
) -> tuple[States, Array]:
    """The boards in this device's `slots`, and which are asked for. Devices take games in turn."""
    number = slots * jax.device_count() + jax.lax.axis_index(AXIS)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(request.board_key, number)
    states = jax.vmap(curriculum.deal, (0, None, 0))(keys, request.stage, number)
    return states, number < request.games


class _Record(NamedTuple):
    """Every move of a device's G games."""

    samples: Samples  # [G T ...]; its values are the best Q
    reward: Float[Array, "G T"]  # for the first player
    sign: Float[Array, "G T"]  # −1 where the second player moved


class _SelfPlayState(NamedTuple):
    turn: play.Turn
    slot: Int[Array, " P"]  # of each lane's game
    started: Int[Array, " 1"]
    rounds: Int[Array, " 1"]
    record: _Record
    lengths: Int[Array, " G"]
    scores: Float[Array, " G"]


def one_sample(env: Environment, recipe: Recipe) -> Samples:
    """The shapes of a single sample."""
    policy = jax.ShapeDtypeStruct((env.num_actions,), jnp.float16)
    state = jax.eval_shape(lambda: env.init(jax.random.key(0)))
    value = jax.ShapeDtypeStruct((), jnp.float32)
    shapes: Any = (state, policy if recipe.network.has_policy else None, value)
    return Samples(*shapes)


class TreeSelfPlay:
    """`search` makes the algorithm from a request; it is called under `jit`."""

    def __init__(
        self,
        env: Environment,
        recipe: Recipe,
        search: Callable[[Request], Algorithm],
        simulations: int,
    ) -> None:
        self._env, self._recipe, self._search, self._simulations = env, recipe, search, simulations
        self._curriculum = Curriculum(env, recipe.self_play)
        self._slots = devices.share(max(recipe.self_play.games, recipe.evaluation_games))
        self._lanes = min(devices.share(recipe.self_play.parallel_games), self._slots)
        self.start = devices.sharded_jit(self._start, (REPLICATED,), SHARDED)
        self.advance = devices.sharded_jit(
            self._advance, (SHARDED, REPLICATED), (SHARDED, REPLICATED), donate_argnums=0
        )
        self._collect = devices.sharded_jit(self._samples, (SHARDED, REPLICATED), PLAYED_LAYOUT)

    def __call__(self, request: Request, report: Callable[[int], None]) -> Played:
        state, finished = self.start(request), 0
        while finished < request.games:
            state, count = self.advance(state, request)
            report(finished := int(count))
        return self._collect(state, request)

    def check(self, request: Request) -> None:
        self.advance.eval_shape(self.start.eval_shape(request), request)

    def _start(self, request: Request) -> _SelfPlayState:
        env, algorithm = self._env, self._search(request)
        slot = jnp.arange(self._lanes, dtype=jnp.int32)
        states, _ = device_games(request, slot, self._curriculum)
        turn = play.first_turn(
            env, states, algorithm, game_capacity(env, algorithm, self._simulations, None)
        )
        turn = turn._replace(games=turn.games.replace(finished=jnp.ones(self._lanes, bool)))
        shape, counter = (self._slots, env.max_steps), jnp.zeros(1, jnp.int32)
        samples = jax.tree.map(
            lambda x: jnp.zeros((*shape, *x.shape), x.dtype), one_sample(env, self._recipe)
        )
        record = _Record(samples, samples.value, samples.value)
        lengths = jnp.zeros(self._slots, jnp.int32)
        return _SelfPlayState(
            turn, slot, counter, counter, record, lengths, lengths.astype(jnp.float32)
        )

    def _advance(
        self, state: _SelfPlayState, request: Request
    ) -> tuple[_SelfPlayState, Int[Array, ""]]:
        """A few more moves, and how many games have ended on all devices."""
        _, wanted = device_games(
            request, jnp.arange(self._slots, dtype=jnp.int32), self._curriculum
        )
        last_round = state.rounds[0] + _MOVES_A_CALL

        def ended(state: _SelfPlayState) -> Int[Array, ""]:
            return state.started[0] - (~state.turn.games.finished).sum(dtype=jnp.int32)

        state = while_loop(
            lambda state: (state.rounds[0] < last_round) & (ended(state) < wanted.sum()),
            lambda state: self._move(self._restart_finished(state, request), request),
            state,
        )
        return state, jax.lax.psum(ended(state), AXIS)

    def _restart_finished(self, state: _SelfPlayState, request: Request) -> _SelfPlayState:
        games = state.turn.games
        slot = state.started[0] + jnp.cumsum(games.finished, dtype=jnp.int32) - 1
        states, wanted = device_games(request, slot, self._curriculum)
        started = games.finished & wanted
        games = select(started, play.start_games(self._env, states), games)
        return state._replace(
            turn=state.turn._replace(games=games),
            slot=jnp.where(started, slot, state.slot),
            started=state.started + started.sum(dtype=jnp.int32),
        )

    def _move(self, state: _SelfPlayState, request: Request) -> _SelfPlayState:
        env, algorithm = self._env, self._search(request)
        key = jax.random.fold_in(devices.device_key(request.search_key), state.rounds[0])
        search_key, draw_key = jax.random.split(key)
        capacity = game_capacity(env, algorithm, self._simulations, None)
        games, result = play.search_move(
            env, state.turn, search_key, algorithm, self._simulations, capacity
        )

        action = result.action
        if self._recipe.self_play.sampled_moves:
            drawn = jax.random.categorical(draw_key, jnp.log(result.policy))
            is_early = games.played.length < request.noise * self._recipe.self_play.sampled_moves
            action = jnp.where(is_early, drawn, action)
        after = play.make_moves(env, games, action)
        ahead = result.replace(action=jnp.where(after.finished, NO_ACTION, action))

        slot = jnp.where(games.finished, self._slots, state.slot)
        best_q = jnp.where(result.visits > 0, result.q_values, -jnp.inf).max(-1)
        samples = Samples(games.states, self._policy_target(result), best_q)
        move = _Record(samples, after.played.score - games.played.score, games.sign)
        return state._replace(
            turn=play.Turn(after, play.keep(env, ahead, algorithm, self._simulations)),
            rounds=state.rounds + 1,
            record=jax.tree.map(
                lambda moves, x: moves.at[slot, games.played.length].set(x, mode="drop"),
                state.record,
                move,
            ),
            lengths=state.lengths.at[slot].set(after.played.length, mode="drop"),
            scores=state.scores.at[slot].set(after.best.score, mode="drop"),
        )

    def _policy_target(self, result: SearchResult) -> Float[Array, "P A"] | None:
        if not self._recipe.network.has_policy:
            return None
        target = {
            "best": jax.nn.one_hot(result.action, self._env.num_actions),
            "visits": result.visits / jnp.maximum(result.visits.sum(-1, keepdims=True), 1),
            "improved": result.policy,
        }
        return target[getattr(self._recipe.method, "policy_target", "best")].astype(jnp.float16)

    def _samples(self, state: _SelfPlayState, request: Request) -> Played:
        samples, reward, sign = state.record
        if self._recipe.self_play.value_target == "return":
            samples = samples._replace(value=sign * jax.lax.cumsum(reward, 1, reverse=True))
        valid = jnp.arange(self._env.max_steps)[None] < state.lengths[:, None]
        flat = jax.tree.map(lambda x: x.reshape(valid.size, *x.shape[2:]), (samples, valid))
        score, moves, rounds = jax.lax.psum(
            (state.scores.sum(), valid.sum(), state.rounds[0]), AXIS
        )
        return Played(flat[0], flat[1], score / request.games, moves / (rounds * self._lanes))
