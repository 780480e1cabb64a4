"""Training games that need no tree: those of greedy play, and an expert's best games.

Greedy play teaches most for its cost. A beam's positions are nearly alike, and all but one line of
them is thrown away.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import _devices as devices
from mcts_jax import environment
from mcts_jax._devices import AXIS, REPLICATED
from mcts_jax._pytree import select
from mcts_jax.beam.ranking import Ranking
from mcts_jax.beam.run import run_beam
from mcts_jax.environment import Environment, States
from mcts_jax.recipes.methods import Beam, GreedyMethod
from mcts_jax.recipes.recipe import Recipe
from mcts_jax.search.look_ahead import best_q, draw_move, judge_moves
from mcts_jax.search.network import Network
from mcts_jax.search.successors import ACCELERATOR_LANES, CPU_LANES
from mcts_jax.sequences.run import run_whole
from mcts_jax.sequences.search import SequenceSearch
from mcts_jax.training.curriculum import Curriculum
from mcts_jax.training.replay import Samples
from mcts_jax.training.self_play import PLAYED_LAYOUT, Played, Request, device_games

_SAMPLING_TEMPERATURE = 1.0

_Choose = Callable[[Int[Array, ""], States, Bool[Array, " G"]], tuple[Array, Array]]
"""From the move's number, the states and which are alive, to the actions and their Q-values."""


class _Moves(NamedTuple):
    states: States  # [T G ...]
    valid: Bool[Array, "T G"]
    action: Int[Array, "T G"]
    reward: Float[Array, "T G"]
    sign: Float[Array, "T G"]  # −1 where the turn then passed
    q: Float[Array, "T G"]


class _DirectPlay:
    """Stands in for `TreeSelfPlay`. It plays a device's games a block at a time."""

    def __init__(self, env: Environment, recipe: Recipe, block: int) -> None:
        self._env, self._recipe = env, recipe
        self._curriculum = Curriculum(env, recipe.self_play)
        slots = devices.share(max(recipe.self_play.games, recipe.evaluation_games))
        self._blocks = -(-slots // block)
        self._block = -(-slots // self._blocks)
        self._play = devices.sharded_jit(self._play_all, (REPLICATED,), PLAYED_LAYOUT)

    def __call__(self, request: Request, report: Callable[[int], None]) -> Played:
        report(0)
        return self._play(request)

    def check(self, request: Request) -> None:
        self._play.eval_shape(request)

    def _play_block(
        self, request: Request, states: States, key: PRNGKeyArray, wanted: Bool[Array, " G"]
    ) -> tuple[_Moves, Float[Array, "T G"]]:
        """The moves, and their value targets."""
        raise NotImplementedError

    def _play_all(self, request: Request) -> Played:
        def play_block(slots: Int[Array, " G"]) -> tuple[_Moves, Array]:
            states, wanted = device_games(request, slots, self._curriculum)
            key = jax.random.fold_in(devices.device_key(request.search_key), slots[0])
            return self._play_block(request, states, key, wanted)

        slots = jnp.arange(self._blocks * self._block, dtype=jnp.int32)
        moves, targets = jax.lax.map(play_block, slots.reshape(self._blocks, -1))
        policy = None
        if self._recipe.network.has_policy:
            policy = jax.nn.one_hot(moves.action, self._env.num_actions, dtype=jnp.float16)

        def by_move(field: Array) -> Array:
            return field.swapaxes(0, 1).reshape(targets.size, *field.shape[3:])

        first_players = moves.reward * jnp.cumprod(moves.sign, 1) * moves.sign
        score = jax.lax.psum(first_players.sum(), AXIS) / request.games
        samples, valid = jax.tree.map(
            by_move, (Samples(moves.states, policy, targets), moves.valid)
        )
        return Played(samples, valid, mean_score=score, busy=jnp.float32(1))

    def _record(self, states: States, wanted: Array, choose: _Choose) -> tuple[States, _Moves]:
        """Plays to the end: the last states, and the moves."""
        env, zeros = self._env, jnp.zeros(len(wanted), jnp.float32)

        def play(step: Array, states: States, alive: Array) -> tuple[Any, ...]:
            action, q = choose(step, states, alive)
            stepped = environment.step_all(env, states, action, alive)
            return *select(alive, stepped, (states, zeros, zeros + 1)), action, q

        def rest(step: Array, states: States, alive: Array) -> tuple[Any, ...]:
            return states, zeros, zeros + 1, zeros.astype(jnp.int32), zeros

        def move(states: States, step: Array) -> tuple[States, _Moves]:
            alive = wanted & ~environment.are_over(env, states)
            after, reward, sign, action, q = jax.lax.cond(
                alive.any(), play, rest, step, states, alive
            )
            return after, _Moves(states, alive, action, reward, sign, q)

        return jax.lax.scan(move, states, jnp.arange(env.max_steps, dtype=jnp.int32))


class GreedySelfPlay(_DirectPlay):
    """Its targets are λ-returns. A finished game has no moves to try, and so costs little."""

    def __init__(
        self, env: Environment, recipe: Recipe, network: Callable[[Request], Network]
    ) -> None:
        if isinstance(recipe.method, Beam):
            environment.require_solutions(env, "beam search")
        lanes = CPU_LANES if devices.are_cpus(devices.global_mesh()) else ACCELERATOR_LANES
        super().__init__(env, recipe, 2 * lanes)
        self._network = network

    def _play_block(
        self, request: Request, states: States, key: PRNGKeyArray, wanted: Array
    ) -> tuple[_Moves, Array]:
        env, method = self._env, self._recipe.method
        assert isinstance(method, GreedyMethod)
        player = method._player(self._network(request))
        sampled_moves = 0 if isinstance(method, Beam) else self._recipe.self_play.sampled_moves

        def choose(step: Array, states: States, alive: Array) -> tuple[Array, Array]:
            chance_key, moves_key, draw_key = jax.random.split(jax.random.fold_in(key, step), 3)
            states = environment.reseed_all(env, states, chance_key)
            moves = judge_moves(player, env, states, alive, moves_key)
            is_best = moves.q == best_q(moves)[:, None]
            place = jnp.argmax(is_best * (1 + moves.is_over), axis=1)  # a sure end before a guess
            if sampled_moves:
                drawn = draw_move(moves, _SAMPLING_TEMPERATURE, draw_key)
                place = jnp.where(step < request.noise * sampled_moves, drawn, place)
            return jnp.take_along_axis(moves.action, place[:, None], axis=1)[:, 0], best_q(moves)

        last, moves = self._record(states, wanted, choose)
        charge = jnp.zeros(len(wanted), jnp.float32)
        if method.leftover_cost:
            leftover = jax.vmap(environment.member(env, "leftover", "leftover_cost"))(last)
            charge = method.leftover_cost * leftover.astype(jnp.float32)
        return moves, lambda_returns(
            moves.valid, moves.reward, moves.q, -charge, method.trace_decay, moves.sign
        )


class SolvedSelfPlay(_DirectPlay):
    """A beam, NRPA or annealing solves each board. The targets are the returns of its best game."""

    def __init__(
        self,
        env: Environment,
        recipe: Recipe,
        expert: Callable[[Request], Ranking | SequenceSearch],
    ) -> None:
        super().__init__(env, recipe, devices.share(recipe.self_play.parallel_games))
        self._expert = expert

    def _play_block(
        self, request: Request, states: States, key: PRNGKeyArray, wanted: Array
    ) -> tuple[_Moves, Array]:
        env, expert, effort = self._env, self._expert(request), self._recipe.self_play.simulations
        if isinstance(expert, Ranking):
            best = run_beam(env, states, key, expert, effort).best
        else:
            best = run_whole(env, states, key, expert, expert.iterations(env, effort)).best
        zeros = jnp.zeros(len(wanted), jnp.float32)
        _, moves = self._record(states, wanted, lambda step, *_: (best.actions[:, step], zeros))
        return moves, jax.lax.cumsum(moves.reward, reverse=True)


def lambda_returns(
    valid: Bool[Array, "T G"],
    rewards: Float[Array, "T G"],
    q_values: Float[Array, "T G"],
    last_value: Float[Array, " G"],
    trace_decay: float,
    signs: Float[Array, "T G"] | float = 1.0,
) -> Float[Array, "T G"]:
    """G = (1 − λ)·(r + V′) + λ·(r + G′), where `q_values` holds r + V′."""

    def step_back(ahead: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], Array]:
        (goes_on, later), (is_valid, reward, q, sign) = ahead, step
        mixed = (1 - trace_decay) * q + trace_decay * (reward + sign * later)
        target = jnp.where(is_valid, jnp.where(goes_on, mixed, reward + last_value), 0)
        return (is_valid, target), target

    end = (jnp.zeros_like(valid[0]), last_value)
    steps = (valid, rewards, q_values, jnp.broadcast_to(signs, valid.shape))
    return jax.lax.scan(step_back, end, steps, reverse=True)[1]
