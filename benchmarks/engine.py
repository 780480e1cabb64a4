"""The engine on 15×15 SameGame: against plain JAX, against mctx, and as the work grows."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import mctx
import numpy as np

import mcts_jax as mj
from benchmarks import plain_samegame
from benchmarks.common import table, timed_in_turn
from mcts_jax.adapters import as_mctx_model
from mcts_jax.envs import SameGame

ENV = SameGame()
KEY = jax.random.key(0)
MIB = 2**20


def boards(count: int) -> Any:
    return mj.initial_states(ENV, KEY, count)


def plain_search(count: int, simulations: int) -> tuple[Any, ...]:
    """A call to time: the search and its arguments."""

    def search(states: Any, key: jax.Array) -> Any:
        result = mj.run_search(ENV, states, key, mj.algorithms.mcts(), num_simulations=simulations)
        return result.action, result.solution, result.tree.parent

    return search, boards(count), KEY


def playouts() -> str:
    def plain(count: int) -> tuple[Any, ...]:
        grids = jax.random.randint(KEY, (count, 15, 15), 1, 6, jnp.int8)
        return jax.vmap(plain_samegame.playout), grids, jax.random.split(KEY, count)

    cases = [
        ("plain `vmap` playouts, 256 boards", 256, plain(256)),
        ("plain `vmap` playouts, 1,024 boards", 1024, plain(1024)),
        ("our playouts, 256 boards", 256, (ENV.rollout, boards(256), KEY)),
        ("our playouts, 1,024 boards", 1024, (ENV.rollout, boards(1024), KEY)),
        ("`mcts`, 256 boards, 100 simulations", 25_600, plain_search(256, 100)),
    ]
    names, counts, calls = zip(*cases, strict=True)
    runs = timed_in_turn(*calls)
    rates = [count / run.seconds for count, run in zip(counts, runs, strict=True)]
    faster_plain = max(rates[:2])
    rows = (
        [name, f"{rate:,.0f}", f"{rate / faster_plain:.1f}", f"{run.compile_seconds:.1f}"]
        for name, rate, run in zip(names, rates, runs, strict=True)
    )
    header = ["work", "a second", "× the faster plain", "compile s"]
    return table("Playouts and plain search", header, rows)


def cheap_network(observations: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One weight a colour: as close to free as an evaluator that looks at the board can be."""
    cells = observations.reshape(len(observations), ENV.num_actions, -1) @ jnp.linspace(-1, 1, 6)
    return cells, cells.sum(-1)


def same_game_in_mctx() -> str:
    env, simulations = SameGame(observation="one-hot"), 128
    puct = mj.Algorithm(
        selection=mj.PUCT(c=1.25, c_base=19652.0, dirichlet_alpha=0.3),
        normalization=mj.ParentAndSiblings(),
        evaluator=mj.ValueNetwork(network=cheap_network),
    )

    def ours(algorithm: mj.Algorithm, states: Any, key: jax.Array) -> Any:
        result = mj.run_search(env, states, key, algorithm, num_simulations=simulations)
        return result.action, result.policy, result.tree

    def theirs(policy: Any, states: Any, key: jax.Array) -> Any:
        output = policy(
            rng_key=key, num_simulations=simulations, **as_mctx_model(env, states, cheap_network)
        )
        return output.action, output.action_weights, output.search_tree

    def rows() -> Iterator[list[str]]:
        for name, algorithm, policy in (
            ("PUCT", puct, mctx.muzero_policy),
            ("Gumbel", mj.algorithms.gumbel(cheap_network), mctx.gumbel_muzero_policy),
        ):
            searches = (functools.partial(ours, algorithm), functools.partial(theirs, policy))
            runs = timed_in_turn(*((search, boards(256), KEY) for search in searches))
            sizes = [sum(x.nbytes for x in jax.tree.leaves(run.result[2])) / MIB for run in runs]
            yield [
                name,
                *(f"{256 * simulations / run.seconds:,.0f}" for run in runs),
                f"{runs[1].seconds / runs[0].seconds:.1f}",
                " / ".join(f"{size:.0f}" for size in sizes),
                " / ".join(f"{run.compile_seconds:.1f}" for run in runs),
            ]

    header = [
        "search",
        "our simulations/s",
        "mctx's",
        "ratio",
        "tree MiB, ours / mctx",
        "compile s",
    ]
    return table("SameGame in both libraries: 256 boards, 128 simulations", header, rows())


def _mean_depth(parents: np.ndarray) -> float:
    depth, tree = np.zeros(parents.shape), np.arange(len(parents))
    for node in range(1, parents.shape[1]):
        depth[:, node] = depth[tree, parents[:, node]] + 1
    return depth[parents >= 0].mean()


def scaling() -> str:
    sizes = ((256, 100), (2560, 100), (4096, 100), (256, 1000), (64, 128), (64, 4096))
    runs = timed_in_turn(*(plain_search(*size) for size in sizes))

    def rows() -> Iterator[list[str]]:
        for (count, simulations), run in zip(sizes, runs, strict=True):
            yield [
                f"{count:,}",
                f"{simulations:,}",
                f"{1e6 * run.seconds / (count * simulations):.1f}",
                f"{_mean_depth(np.asarray(run.result[2])):.1f}",
                f"{run.peak_bytes / MIB:,.0f}",
                f"{run.compile_seconds:.1f}",
            ]

    header = ["boards", "simulations", "µs a simulation", "mean depth", "peak MiB", "compile s"]
    return table("Plain search as the work grows", header, rows())


def leaves_in_flight() -> str:
    def search_with(leaves: int) -> tuple[Any, ...]:
        algorithm = mj.algorithms.mcts(leaves=leaves)
        search = functools.partial(mj.run_search, ENV, algorithm=algorithm, num_simulations=4096)
        return search, boards(1), KEY

    counts = (1, 16, 64, 256)
    rates = [4096 / run.seconds for run in timed_in_turn(*map(search_with, counts))]
    rows = (
        [str(leaves), f"{rate:,.0f}", f"{rate / rates[0]:.1f}"]
        for leaves, rate in zip(counts, rates, strict=True)
    )
    return table("One board, 4,096 simulations", ["leaves", "simulations/s", "× one leaf"], rows)
