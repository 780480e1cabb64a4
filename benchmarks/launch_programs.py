"""The programs whose steps `benchmarks.launches` counts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import mctx

import mcts_jax as mj
from benchmarks import accelerator_programs
from benchmarks.accelerator_programs import ENV, KEY, shapes_on

_SIMULATIONS = 61
_SIMULATIONS_RUN = 8  # to count the turns of loops; the first playouts are the longest
_PLANES = "samegame-planes-15x15"


class Program(NamedTuple):
    """Its costliest loop is that over its steps."""

    lower: Callable[[Any], Any]  # for a device
    run: Callable[[], Any] | None = None


def _on_boards(count: int, function: Callable[[Any, Any], Any]) -> Program:
    arguments = (mj.initial_states(ENV, KEY, count), KEY)
    return Program(
        lower=lambda gpu: jax.jit(function).lower(*shapes_on([gpu], arguments)),
        run=lambda: jax.jit(function)(*arguments),
    )


def policy(library: Any, name: str) -> Program:
    return Program(lambda gpu: accelerator_programs.policy(library, name, [gpu], _SIMULATIONS)[0])


def tree_search(method: str, model: str | None = None) -> Program:
    """A step is a simulation."""
    algorithm = mj.named_algorithm(method, ENV, mj.load_model(model) if model else None)

    def search(simulations: int, states: Any, key: Any) -> Any:
        return mj.run_search(ENV, states, key, algorithm, num_simulations=simulations).action

    whole, first = (
        _on_boards(4096, functools.partial(search, x)) for x in (_SIMULATIONS, _SIMULATIONS_RUN)
    )
    return Program(whole.lower, first.run)


def beam() -> Program:
    """A step is a level."""
    look = mj.LookAhead(network=mj.load_model("samegame-beam-15x15"), candidates=6, policy="tabu")
    return _on_boards(
        4, lambda states, key: mj.beam_search(ENV, states, look, width=4096, diversity=3, key=key)
    )


def annealing() -> Program:
    """A step plays 32 edits of each game."""
    return _on_boards(128, lambda states, key: mj.anneal(ENV, states, key, iterations=20))


def training_step(preset: str) -> Program:
    """It is not run, so each of its open loops counts with one turn."""

    def lower(gpu: Any) -> Any:
        with accelerator_programs.sized_for([gpu]):
            *_, steps = accelerator_programs.preset(preset, [gpu])
        return steps.lowered

    return Program(lower)


PROGRAMS: dict[str, Callable[[], Program]] = {
    "mctx-gumbel": functools.partial(policy, mctx, "gumbel_muzero_policy"),
    "drop-in-gumbel": functools.partial(policy, mj, "gumbel_muzero_policy"),
    "mctx-puct": functools.partial(policy, mctx, "muzero_policy"),
    "drop-in-puct": functools.partial(policy, mj, "muzero_policy"),
    "mcts": functools.partial(tree_search, "mcts"),
    **{
        f"{method}-planes": functools.partial(tree_search, method, _PLANES)
        for method in ("gumbel", "pv-mcts")
    },
    "beam": beam,
    "annealing": annealing,
    **{f"train-{x}": functools.partial(training_step, x) for x in ("planes-15x15", "accelerator")},
}
