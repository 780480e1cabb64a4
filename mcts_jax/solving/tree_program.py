"""One move of tree search for a batch, compiled for this host's devices."""

import functools
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcts_jax import _devices as devices
from mcts_jax import play
from mcts_jax._devices import REPLICATED, SHARDED
from mcts_jax._pytree import cycled
from mcts_jax.environment import Environment, States
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.solution import Solution
from mcts_jax.solving.record import TreeOutline
from mcts_jax.solving.stages import opening_of


class Step(NamedTuple):
    turn: play.Turn  # after the move
    tree: TreeOutline  # of its search
    visits: Int[Array, "B A"]
    policy: Float[Array, "B A"]


@functools.lru_cache(maxsize=16)
def _jitted(env: Environment, capacity: int, mesh: Mesh) -> tuple[Any, Any]:
    """Kept, so that a second call of `solve` compiles nothing."""

    def start(
        states: States, known: Solution, opening: Solution, algorithm: Algorithm
    ) -> play.Turn:
        turn = play.first_turn(env, states, algorithm, capacity)
        games = play.follow(env, turn.games, opening)
        return turn._replace(games=games.replace(best=games.best.or_better(known)))

    def advance(turn: play.Turn, algorithm: Algorithm, key: Any, move: Any, count: Any) -> Step:
        key = jax.random.fold_in(devices.device_key(key), move)
        turn, result = play.advance(env, turn, key, algorithm, count, capacity)
        return Step(turn, TreeOutline.of(result.tree), result.visits, result.policy)

    jit = functools.partial(devices.sharded_jit, outputs=SHARDED, mesh=mesh)
    return (
        jit(start, (SHARDED, SHARDED, SHARDED, REPLICATED)),
        jit(advance, (SHARDED, *[REPLICATED] * 4), donate_argnums=0),
    )


class TreeProgram:
    """Each device has `boards` of the batch."""

    def __init__(
        self, env: Environment, algorithm: Algorithm, states: States, boards: int, capacity: int
    ) -> None:
        self.env, self.capacity, self._mesh = env, capacity, devices.local_mesh()
        self.algorithm, self.size = self.place(algorithm), boards * self._mesh.size
        self._no_solution = jax.device_get(Solution.none(self.size, env.max_steps))
        self._start, self._advance = _jitted(env, capacity, self._mesh)
        turn, key = self.start(cycled(states, self.size)), self.place(jax.random.key(0))
        jax.block_until_ready(self.advance(turn, key, 0, 0))  # all is now compiled and warm

    def place(self, arrays: Any) -> Any:
        return devices.place(arrays, REPLICATED, self._mesh)

    def start(self, states: States, known: Solution | None = None, opening: float = 0) -> play.Turn:
        """At the first move, or after a share `opening` of the moves of `known`."""
        known = known if known and opening else self._no_solution
        placed = devices.place((states, known, opening_of(known, opening)), SHARDED, self._mesh)
        return jax.block_until_ready(self._start(*placed, self.algorithm))

    def advance(self, turn: play.Turn, key: PRNGKeyArray, move: int, simulations: int) -> Step:
        return self._advance(turn, self.algorithm, key, move, simulations)
