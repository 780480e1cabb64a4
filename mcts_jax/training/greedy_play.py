"""Value targets for beam search: the λ-returns of games that a beam of width 1 plays.

Wider beams teach less for their cost, since their positions are nearly alike, and the best of many
guesses is too high.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax import _devices as devices
from mcts_jax import environment
from mcts_jax._devices import AXIS, REPLICATED
from mcts_jax._pytree import select
from mcts_jax.beam.expansion import expand
from mcts_jax.beam.run import check_solvable
from mcts_jax.environment import Environment, States
from mcts_jax.recipes.methods import Beam
from mcts_jax.recipes.recipe import Recipe
from mcts_jax.search.network import Network
from mcts_jax.training.replay import Samples
from mcts_jax.training.self_play import Played, Request, device_games


class GreedySelfPlay:
    """Stands in for `TreeSelfPlay`. A finished game has no moves to try, and so costs little."""

    def __init__(
        self, env: Environment, recipe: Recipe, network: Callable[[Request], Network]
    ) -> None:
        check_solvable(env)
        assert isinstance(recipe.method, Beam)
        self._env, self._method, self._network = env, recipe.method, network
        self._slots = devices.share(max(recipe.self_play.games, recipe.evaluation_games))
        self._play = devices.sharded_jit(self._play_all, (REPLICATED,), REPLICATED)

    def __call__(self, request: Request, report: Callable[[int], None]) -> Played:
        report(0)
        return self._play(request)

    def check(self, request: Request) -> None:
        self._play.eval_shape(request)

    def _play_all(self, request: Request) -> Played:
        env, network = self._env, self._network(request)

        def move(carry: tuple[States, Array], step: None) -> tuple[tuple[States, Array], tuple]:
            states, alive = carry
            continuing, ending, _ = expand(env, network, states, alive, keep=1)
            goes_on = continuing.q[:, 0] > ending.q[:, 0]
            best = select(goes_on, continuing, ending)
            after, reward = _step(env, states, best.action[:, 0], alive)
            return (after, alive & goes_on), (states, alive, reward, best.q[:, 0])

        states, wanted = device_games(request, jnp.arange(self._slots, dtype=jnp.int32), env)
        start = (states, wanted & ~environment.are_over(env, states))
        (last, _), (seen, valid, rewards, q_values) = jax.lax.scan(
            move, start, length=env.max_steps
        )
        charge = jnp.zeros(self._slots, jnp.float32)
        if self._method.leftover_cost:
            leftover = jax.vmap(environment.member(env, "leftover", "leftover_cost"))(last)
            charge = self._method.leftover_cost * leftover.astype(jnp.float32)
        targets = lambda_returns(valid, rewards, q_values, -charge, self._method.trace_decay)

        by_move = (Samples(seen, None, targets), valid)
        flat = jax.tree.map(lambda x: x.reshape(valid.size, *x.shape[2:]), by_move)
        score = jax.lax.psum(rewards.sum(), AXIS) / request.games
        samples, valid = devices.gather(flat)
        return Played(samples, valid, mean_score=score, busy=jnp.float32(1))


def _step(
    env: Environment, states: States, actions: Int[Array, " G"], alive: Bool[Array, " G"]
) -> tuple[States, Float[Array, " G"]]:
    unchanged = (states, jnp.zeros(len(alive), jnp.float32))
    return jax.lax.cond(
        alive.any(),
        lambda: select(alive, environment.step_all(env, states, actions, alive)[:2], unchanged),
        lambda: unchanged,
    )


def lambda_returns(
    valid: Bool[Array, "T G"],
    rewards: Float[Array, "T G"],
    q_values: Float[Array, "T G"],
    last_value: Float[Array, " G"],
    trace_decay: float,
) -> Float[Array, "T G"]:
    """G = (1 − λ)·(r + V′) + λ·(r + G′), where `q_values` holds r + V′."""

    def step_back(ahead: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], Array]:
        (goes_on, later), (is_valid, reward, q) = ahead, step
        mixed = (1 - trace_decay) * q + trace_decay * (reward + later)
        target = jnp.where(is_valid, jnp.where(goes_on, mixed, reward + last_value), 0)
        return (is_valid, target), target

    end = (jnp.zeros_like(valid[0]), last_value)
    return jax.lax.scan(step_back, end, (valid, rewards, q_values), reverse=True)[1]
