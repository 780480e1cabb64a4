"""Solves a batch by beam search, at a given width or as wide as the seconds allow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcts_jax import _devices as devices
from mcts_jax import environment
from mcts_jax._devices import SPLIT, WHOLE
from mcts_jax.beam.run import CHILDREN, check_solvable
from mcts_jax.beam.step import Beam, best_solution, deepen, start_beam
from mcts_jax.cli import budget
from mcts_jax.cli.batches import Batch, Solved
from mcts_jax.environment import Environment, States
from mcts_jax.search.evaluation import Network

_CANDIDATE_BYTES = 64  # with its share of the table that finds duplicates
_MOST_WIDTH = 1 << 20
_HURRIED_WIDTH = 8  # after Ctrl-C
_SPARE_MOVES = 2


class _Program(NamedTuple):
    start: Callable[..., Beam]
    deepen: Callable[..., Any]
    solution: Callable[..., Any]
    capacity: int


class BeamSolver:
    def __init__(
        self, env: Environment, network: Network | None, width: int | None, clock: budget.Clock
    ) -> None:
        check_solvable(env)
        if width == 0:
            raise ValueError("a beam needs --simulations of at least 1")
        self._env, self._network, self._width, self._clock = env, network, width, clock
        self._length = env.max_steps  # of a game, as last seen
        self._first_width = 1.0

    def prepare(self, states: States) -> int:
        count = jax.local_device_count()
        needed = -(-environment.batch_size(states) // count)
        slot = budget.bytes_of(jax.eval_shape(lambda: start_beam(self._env, states, 1)))
        slot = 2 * slot / environment.batch_size(states) + CHILDREN * _CANDIDATE_BYTES
        if self._width is None:
            # Late moves are cheaper, so the beam widens as it goes.
            wanted = budget.power_of_two(1.2 * self._affordable_width(states, needed))
            capacity = int(min(wanted, _MOST_WIDTH, budget.device_memory() / 2 / slot))
        else:
            budget.require_memory(
                self._width * slot, "the beam of one board", "lower --simulations"
            )
            capacity = self._width
        most = max(budget.by_backend(cpu=2048, accelerator=1 << 18) // capacity, 1)
        boards = budget.even_split(needed, most)
        self._program = self._compile(states, boards, capacity)
        return boards * count

    def solve(self, batch: Batch) -> Solved:
        return self._run(self._program, batch, self._width)

    def _affordable_width(self, states: States, boards: int) -> float:
        """Times a narrow beam, to learn what a game costs."""
        width = budget.by_backend(cpu=64, accelerator=1 << 14)
        program = self._compile(states, 1, width)
        index = np.arange(jax.local_device_count()) % environment.batch_size(states)
        some, began = jax.tree.map(lambda x: x[index], states), self._clock.elapsed
        self._run(program, Batch(some, index < 0, jax.random.key(0), np.inf, lambda _: None), width)
        seconds = self._clock.left_until(self._clock.deadline(1 / boards))
        affordable = width * seconds / (self._clock.elapsed - began)
        self._first_width = affordable / 2
        return affordable

    def _run(self, program: _Program, batch: Batch, fixed_width: int | None) -> Solved:
        states, variation = devices.place(
            (batch.states, np.cumsum(batch.is_copy, dtype=np.int32)), SPLIT, devices.own_devices()
        )
        beam, width, depth = program.start(states), self._first_width, 0
        for depth in range(self._env.max_steps):
            if fixed_width or self._clock.interrupted:
                width = _HURRIED_WIDTH if self._clock.interrupted else fixed_width or 1
            width, began = np.clip(width, 1, program.capacity), self._clock.elapsed
            beam, alive = program.deepen(beam, self._network, np.int32(width), variation)
            if not np.asarray(alive).any():
                break
            moves_left = max(self._length - depth - 1, 0) + _SPARE_MOVES
            batch.report(depth / (depth + moves_left))
            # Scaling by the time taken settles on the right width, whatever a move's fixed cost.
            # The limit matters while the beam is still filling, and so looks cheap.
            affordable = self._clock.left_until(batch.deadline) / moves_left
            growth = min(affordable / (self._clock.elapsed - began), 1.5)
            width = width * growth if np.asarray(alive).max() >= width or growth < 1 else width
        self._length = depth + 1
        return Solved(program.solution(beam), beam.expanded)

    def _compile(self, states: States, boards: int, capacity: int) -> _Program:
        env, mesh = self._env, devices.own_devices()
        # A trail has its slots on the second axis.
        layout = Beam(*[SPLIT] * len(Beam._fields))._replace(
            parent=jax.P(None, devices.AXIS), action=jax.P(None, devices.AXIS)
        )

        def step(beam: Beam, network: Any, width: Any, variation: Any) -> tuple[Beam, jax.Array]:
            alive = beam.alive.reshape(-1, boards).sum(0, dtype=jnp.int32)
            beam, _ = deepen(env, network, beam, width, CHILDREN, variation=variation)
            return beam, jnp.where(beam.alive.any(), alive, 0)

        def compiled(
            function: Any, inputs: Any, outputs: Any, *arguments: Any, **options: Any
        ) -> Any:
            mapped = devices.on_each_device(function, inputs, outputs, mesh=mesh, **options)
            return self._clock.compile(mapped, *arguments)

        index = np.arange(boards * mesh.size, dtype=np.int32) % environment.batch_size(states)
        some, index = devices.place((jax.tree.map(lambda x: x[index], states), index), SPLIT, mesh)
        start = compiled(lambda x: start_beam(env, x, capacity), (SPLIT,), layout, some)
        beam = start(some)
        return _Program(
            start,
            compiled(
                step,
                (layout, WHOLE, WHOLE, SPLIT),
                (layout, SPLIT),
                beam,
                self._network,
                np.int32(1),
                index,
                donate_argnums=0,
            ),
            compiled(best_solution, (layout,), SPLIT, beam),
            capacity,
        )
