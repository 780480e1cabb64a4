"""Value targets from beam search: fitted value iteration that looks ahead through the whole beam.

Every position that a beam expands is a sample. Its target is the best, over its moves, of the reward
and what follows: the child's own target if the beam kept it, and otherwise the network's guess.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax import _devices as devices
from mcts_jax import environment
from mcts_jax._devices import AXIS, WHOLE
from mcts_jax.beam.run import CHILDREN, check_solvable
from mcts_jax.beam.step import NO_SLOT, Beam, Level, deepen, start_beam
from mcts_jax.environment import Environment, States
from mcts_jax.search.evaluation import Network
from mcts_jax.training.config import TrainingConfig
from mcts_jax.training.replay import Samples
from mcts_jax.training.self_play import Played, Request, own_games


class BeamPlay:
    """Stands in for `SelfPlay`."""

    def __init__(
        self, env: Environment, config: TrainingConfig, network: Callable[[Request], Network]
    ) -> None:
        check_solvable(env)
        self._env, self._network, self._width = env, network, config.simulations
        slots = devices.share(max(config.games, config.evaluation_games))
        self._boards = min(devices.share(config.parallel_games), slots)
        self._batches = -(-slots // self._boards)
        self._play = devices.on_each_device(self._play_all, (WHOLE,), WHOLE)

    def __call__(self, request: Request, report: Callable[[int], None]) -> Played:
        report(0)
        return self._play(request)

    def check(self, request: Request) -> None:
        self._play.eval_shape(request)

    def _play_all(self, request: Request) -> Played:
        slots = jnp.arange(self._batches * self._boards, dtype=jnp.int32).reshape(self._batches, -1)
        samples, valid, scores = jax.lax.map(lambda some: self._play_batch(request, some), slots)
        flat = jax.tree.map(lambda x: x.reshape(valid.size, *x.shape[3:]), (samples, valid))
        score, busy = jax.lax.psum(
            (scores.sum(), jnp.array([valid.sum(), valid.any(-1).sum()])), AXIS
        )
        return Played(
            *devices.gather(flat), score / request.games, busy[0] / (busy[1] * valid.shape[-1])
        )

    def _play_batch(
        self, request: Request, slots: Int[Array, " B"]
    ) -> tuple[Samples, Bool[Array, "T P"], Float[Array, " B"]]:
        env, network = self._env, self._network(request)
        states, wanted = own_games(request, slots, env)

        def descend(beam: Beam, _: None) -> tuple[Beam, tuple[States, Array, Array, Level]]:
            deeper, level = deepen(env, network, beam, self._width, CHILDREN)
            return deeper, (
                beam.states,
                beam.alive,
                environment.potentials(env, beam.states),
                level,
            )

        start = start_beam(env, states, self._width)
        start = start._replace(
            score=jnp.where(jnp.tile(wanted, self._width), start.score, -jnp.inf)
        )
        end, (seen, alive, potential, levels) = jax.lax.scan(descend, start, length=env.max_steps)
        _, targets = jax.lax.scan(_back_up, jnp.zeros_like(end.score), levels, reverse=True)
        samples = Samples(seen, None, jnp.where(alive, targets - potential, 0))
        return samples, alive, jnp.where(wanted, end.finish.score, 0)


def _back_up(
    below: Float[Array, " P"], level: Level
) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
    children, endings, successor = level
    known = jnp.where(successor == NO_SLOT, children.promise, children.reward + below[successor])
    target = jnp.maximum(known.max(0), endings.reward)
    return target, target
