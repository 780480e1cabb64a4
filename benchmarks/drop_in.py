"""The drop-in policies against their namesakes in mctx."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import mctx

import mcts_jax
from benchmarks.common import hardware, table, timed_in_turn, timer
from benchmarks.models import Model, network_model, residual_model, stochastic_model, table_model
from mcts_jax.plotting.canvas import Picture

KEY = jax.random.key(0)
POLICIES = {"PUCT": "muzero_policy", "Gumbel": "gumbel_muzero_policy"}
SHARPNESS = {"flat": 0.1, "sharp": 3.0}
ROOTS, ACTIONS, SIMULATIONS = (1, 64, 4096), (2, 32, 1024), (16, 128, 1024)
_PATIENCE_SECONDS = 60


def _search(
    library: ModuleType, policy: str, model: Model, simulations: int, **options: Any
) -> tuple[Any, ...]:
    """A function and its arguments. It returns what a caller acts on and trains on."""
    run = getattr(library, policy)

    def search(params: Any, root: Any, key: jax.Array) -> Any:
        output = run(params, key, root, model.recurrent_fn, simulations, **options)
        return output.action, output.action_weights

    return search, model.params, model.root, KEY


def _searches(policy: str, model: Model, simulations: int) -> list[tuple[Any, ...]]:
    """Our call and mctx's."""
    return [_search(library, policy, model, simulations) for library in (mcts_jax, mctx)]


def headline(roots: int = 256, actions: int = 225, simulations: int = 128) -> str:
    models = {
        "nearly free": table_model(roots, actions, 1.0),
        "small network": network_model(roots, actions),
    }

    def rows() -> Iterator[list[str]]:
        for (kind, model), (name, policy) in itertools.product(models.items(), POLICIES.items()):
            runs = timed_in_turn(*_searches(policy, model, simulations))
            yield [
                kind,
                name,
                *(f"{roots * simulations / run.seconds:,.0f}" for run in runs),
                f"{runs[1].seconds / runs[0].seconds:.1f}",
                " / ".join(f"{run.peak_bytes / 2**20:.0f}" for run in runs),
                " / ".join(f"{run.compile_seconds:.1f}" for run in runs),
            ]

    header = [
        "model",
        "policy",
        "our simulations/s",
        "mctx's",
        "ratio",
        "peak MiB, ours / mctx",
        "compile s",
    ]
    return table(
        f"Drop-in: {roots} roots, {actions} actions, {simulations} simulations", header, rows()
    )


def stochastic(outcomes: int = 32, simulations: int = 128) -> str:
    def row(roots: int, actions: int) -> list[str]:
        params, root, decide, draw = stochastic_model(roots, actions, outcomes)

        def search_by(library: Any) -> tuple[Any, ...]:
            def search(params: Any, root: Any) -> Any:
                output = library.stochastic_muzero_policy(
                    params, KEY, root, decide, draw, simulations
                )
                return output.action, output.action_weights

            return search, params, root

        runs = timed_in_turn(search_by(mcts_jax), search_by(mctx))
        return [
            f"{roots:,}",
            f"{actions:,}",
            " / ".join(f"{roots * simulations / run.seconds:,.0f}" for run in runs),
            f"{runs[1].seconds / runs[0].seconds:.1f}",
            " / ".join(f"{run.compile_seconds:.1f}" for run in runs),
        ]

    header = ["roots", "actions", "simulations/s, ours / mctx", "ratio", "compile s"]
    rows = itertools.starmap(row, ((1, 4), (256, 4), (64, 225)))
    return table(f"Stochastic: {outcomes} outcomes, {simulations} simulations", header, rows)


def real_network(simulations: int = 32) -> str:
    """mctx's time over ours, with a residual network of 6 blocks of 64 channels."""
    ways: dict[str, tuple[str, dict[str, Any]]] = {
        "PUCT": ("muzero_policy", {}),
        "PUCT, `leaves=8`": ("muzero_policy", {"leaves": 8}),
        "Gumbel": ("gumbel_muzero_policy", {}),
        "Gumbel, `whole_rounds=True`": ("gumbel_muzero_policy", {"whole_rounds": True}),
    }

    def network_on(rows: int) -> tuple[Any, ...]:
        params, root, step = residual_model(rows)
        return step, params, KEY, jnp.zeros(rows, jnp.int32), root.embedding

    batches = (1, 4, 16, 64, 256)
    calls = timed_in_turn(*map(network_on, batches))
    a_position = min(call.seconds / rows for call, rows in zip(calls, batches, strict=True))

    def row(roots: int) -> list[str]:
        model = residual_model(roots)
        searches = [_search(mctx, policy, model, simulations) for policy in POLICIES.values()]
        for policy, options in ways.values():
            searches.append(_search(mcts_jax, policy, model, simulations, **options))
        seconds = [run.seconds for run in timed_in_turn(*searches)]
        theirs = dict(zip(POLICIES.values(), seconds, strict=False))
        ours = zip(ways.values(), seconds[len(theirs) :], strict=True)
        ratios = [f"{theirs[name] / own:.2f}" for (name, _), own in ours]
        milliseconds = " / ".join(f"{1e3 * x:,.0f}" for x in theirs.values())
        return [str(roots), milliseconds, f"{1e3 * a_position * roots * simulations:,.0f}", *ratios]

    title = f"mctx's time over ours: a residual network, {simulations} simulations"
    header = ["roots", "mctx's ms, PUCT / Gumbel", "the network alone, at its best batch", *ways]
    return table(title, header, map(row, (1, 2, 4, 8)))


def grid(picture: Path) -> str:
    ratios: dict[str, list[tuple[int, float]]] = {}

    def cells(roots: int, actions: int, name: str) -> Iterator[str]:
        forecast = 0.0
        for simulations in SIMULATIONS:
            if forecast > _PATIENCE_SECONDS:
                yield "left out"
                continue
            models = [table_model(roots, actions, sharpness) for sharpness in SHARPNESS.values()]
            timers = [timer(*call) for call in _searches(POLICIES[name], models[0], simulations)]
            seconds = [
                [measure(model.params, model.root, KEY).seconds for measure in timers]
                for model in models
            ]
            for priors, (our, their) in zip(SHARPNESS, seconds, strict=True):
                ratios.setdefault(f"{name}, {priors}", []).append(
                    (roots * actions * simulations, their / our)
                )
            # mctx's time grows with the square of the simulations, of which come 8 times as many.
            forecast = 64 * max(their for _, their in seconds)
            yield " / ".join(f"{their / our:.1f}" for our, their in seconds)

    rows = (
        [name, f"{roots:,}", f"{actions:,}", *cells(roots, actions, name)]
        for name, roots, actions in itertools.product(POLICIES, ROOTS, ACTIONS)
    )
    header = ["policy", "roots", "actions", *(f"{count:,} simulations" for count in SIMULATIONS)]
    text = table("mctx's time over ours, with flat / sharp priors", header, rows)
    _plot(ratios).savefig(picture)
    note = "\nLeft out: mctx would need over a minute, by the square law from the point before.\n"
    print(note)
    return text + note


def _plot(ratios: dict[str, list[tuple[int, float]]]) -> Picture:
    figure = Picture(7, 4)
    axes = figure.subplots()
    for (name, points), marker in zip(ratios.items(), "ox^+", strict=True):
        axes.plot(*zip(*points, strict=True), marker, label=f"{name} priors", fillstyle="none")
    axes.axhline(1, color="0.5", linewidth=1)
    axes.set(xscale="log", yscale="log", xlabel="roots × actions × simulations")
    axes.set(ylabel="mctx's time over ours", title=hardware())
    axes.legend()
    return figure
