"""Searches under `jax.vmap`, beside one batch of the same roots."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import mctx
import numpy as np

import mcts_jax as mj
from benchmarks.common import hardware, table, timed_in_turn
from benchmarks.growth import Wander
from benchmarks.growth import network as value
from benchmarks.models import stochastic_model, table_model
from mcts_jax.envs import SameGame

KEY = jax.random.key(0)
MAPPED = ROOTS = 8
Search = Callable[[Any, jax.Array], Any]  # from some roots and a key


def of_game(env: Any, search: Callable[..., Any], **options: Any) -> tuple[Search, Any]:
    def run(states: Any, key: jax.Array) -> jax.Array:
        found = search(env, states, key=key, **options)
        return found.best.actions if isinstance(found, mj.Games) else found.visits

    return run, mj.initial_states(env, KEY, MAPPED * ROOTS)


def of_tree(env: Any, make: Callable[[], Any], simulations: int) -> tuple[Search, Any]:
    return of_game(env, mj.run_search, algorithm=make(), num_simulations=simulations)


def of_model(policy: Callable[..., mctx.PolicyOutput], is_stochastic: bool) -> tuple[Search, Any]:
    make = stochastic_model if is_stochastic else functools.partial(table_model, sharpness=1.0)
    params, root, *functions = make(MAPPED * ROOTS, 32)

    def run(root: mctx.RootFnOutput, key: jax.Array) -> jax.Array:
        return policy(params, key, root, *functions, 256).search_tree.node_visits

    return run, root


def cases() -> dict[str, Callable[[], tuple[Search, Any]]]:
    board, small, named = SameGame(8, 8, 4), Wander(), mj.algorithms
    kept = named.pv_mcts(value)
    return {
        "`mcts`, SameGame": lambda: of_tree(board, named.mcts, 800),
        "`policy-mcts`, SameGame": lambda: of_tree(
            SameGame(7, 7), lambda: mj.named_algorithm("policy-mcts", SameGame(7, 7)), 32
        ),
        "`mcts`": lambda: of_tree(small, named.mcts, 2000),
        "`mcts`, 8 leaves": lambda: of_tree(small, lambda: named.mcts(leaves=8), 2000),
        "`uct`, transpositions": lambda: of_tree(
            small, lambda: named.uct(transpositions=True), 2000
        ),
        "`pv_mcts`": lambda: of_tree(small, lambda: named.pv_mcts(value), 2000),
        "`pv_mcts`, max backups": lambda: of_tree(
            small, lambda: named.pv_mcts(value, backup=mj.MaxBackup()), 2000
        ),
        "`gumbel`": lambda: of_tree(small, lambda: named.gumbel(value), 2000),
        "`mpv_mcts`": lambda: of_tree(small, lambda: named.mpv_mcts(value, value), 2000),
        "`play_games`": lambda: of_game(small, mj.play_games, algorithm=kept, num_simulations=200),
        "`beam_search`, SameGame": lambda: of_game(board, mj.beam_search, width=64),
        "`nrpa`": lambda: of_game(small, mj.nrpa, iterations=10, level=2),
        "`anneal`": lambda: of_game(small, mj.anneal, iterations=100),
        "`muzero_policy`": lambda: of_model(mj.muzero_policy, False),
        "`gumbel_muzero_policy`": lambda: of_model(mj.gumbel_muzero_policy, False),
        "`stochastic_muzero_policy`": lambda: of_model(mj.stochastic_muzero_policy, True),
    }


def row(name: str, *, compares: bool) -> list[str]:
    search, roots = cases()[name]()
    groups = jax.tree.map(lambda x: x.reshape(MAPPED, ROOTS, *x.shape[1:]), roots)
    keys = jax.random.split(KEY, MAPPED)
    batch, mapped = timed_in_turn((search, roots, KEY), (jax.vmap(search), groups, keys))
    cells = [name, f"{1e3 * batch.seconds:,.1f}", f"{mapped.seconds / batch.seconds:.2f}"]
    cells.append(f"{batch.compile_seconds:.1f} / {mapped.compile_seconds:.1f}")
    if not compares:
        return [*cells, "not compared"]
    separate = jax.lax.map(lambda call: search(*call), (groups, keys))
    return [*cells, "yes" if np.array_equal(separate, mapped.result) else "no"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the searches' names")
    parser.add_argument("--times-only", action="store_true", help="make no separate calls")
    options = parser.parse_args()
    names = [name for name in cases() if any(part in name for part in options.only)]
    header = ["search", "one batch, ms", "mapped, over that", "compile s", "equals separate calls"]
    title = f"{MAPPED} mapped calls of {ROOTS} roots, on {hardware()}"
    table(title, header, (row(name, compares=not options.times_only) for name in names))


if __name__ == "__main__":
    main()
