"""The search inside a user's own program: mapped, with numbers by root, and on any mesh."""

import dataclasses
import subprocess
import sys

import chex
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from benchmarks.models import stochastic_model, table_model
from mcts_jax import algorithms
from mcts_jax.envs import SameGame
from tests.commands import ROOT, environment
from tests.random_games import Gamble, Solitaire

KEY = jax.random.key(0)


@dataclasses.dataclass(frozen=True)
class Wander:
    """Its games end after different numbers of moves."""

    num_actions: int = 4
    max_steps: int = 6

    def init(self, key):
        return jax.random.randint(key, (), 0, 1000)

    def legal_actions(self, place):
        return (place % 7 != 0) & ((place + jnp.arange(4)) % 5 != 0)

    def observe(self, place):
        return place

    def step(self, place, action):
        place = (31 * place + 17 * action + 1) % 1009
        return place, jnp.float32(place % 16)


def network(places):
    return jnp.float32((places[:, None] + jnp.arange(4)[None]) % 3), jnp.float32(places % 32)


def unshared_loops(program):
    """The loops that have a condition for each mapped call."""
    for step in program.eqns:
        if step.primitive.name == "while" and step.params["cond_jaxpr"].out_avals[0].shape:
            yield step
        for inner in jax.extend.core.jaxprs_in_params(step.params):
            yield from unshared_loops(inner)


MAPPED = {
    "rollouts": (Wander(), algorithms.mcts(leaves=3)),
    "max backups": (Wander(), algorithms.pv_mcts(network, backup=mj.MaxBackup())),
    "two networks": (Wander(), algorithms.mpv_mcts(network, network, large_share=0.5)),
    "halving rounds": (
        Wander(),
        algorithms.gumbel(network, parallelism=mj.HalvingRounds(leaves=4)),
    ),
    "samegame": (SameGame(4, 4, 3), algorithms.mcts()),
}


@pytest.mark.parametrize("name", MAPPED)
@pytest.mark.usual_cases("rollouts", "halving rounds")
@pytest.mark.slow
def test_mapped_games_equal_separate_ones_and_share_their_loops(name):
    env, algorithm = MAPPED[name]

    def play(key, simulations):
        states = mj.initial_states(env, key, 2)
        return mj.play_games(env, states, key, algorithm, num_simulations=simulations, max_nodes=25)

    arguments = (jax.random.split(KEY, 3), jnp.array([12, 5, 9]))
    traced = jax.jit(jax.vmap(play)).trace(*arguments)
    assert not any(unshared_loops(traced.jaxpr.jaxpr))
    separate = jax.lax.map(lambda call: play(*call), arguments)
    chex.assert_trees_all_equal(traced.lower().compile()(*arguments), separate)


def test_the_check_of_shared_loops_sees_one_that_is_not():
    countdown = jax.vmap(jax.jit(lambda x: jax.lax.while_loop(lambda x: x > 0, lambda x: x - 1, x)))
    assert any(unshared_loops(jax.make_jaxpr(countdown)(jnp.arange(3)).jaxpr))


@pytest.mark.parametrize("name", ["muzero", "gumbel_muzero", "stochastic_muzero"])
@pytest.mark.usual_cases("gumbel_muzero")
def test_mapped_policies_equal_separate_calls(name):
    params, root, *functions = stochastic_model(2, 3, 2) if "sto" in name else table_model(2, 5, 2)

    def search(key):
        output = getattr(mj, f"{name}_policy")(params, key, root, *functions, 12)
        return output.action, output.search_tree.node_visits, output.search_tree.parents

    keys = jax.random.split(KEY, 3)
    traced = jax.jit(jax.vmap(search)).trace(keys)
    assert not any(unshared_loops(traced.jaxpr.jaxpr))
    chex.assert_trees_all_equal(traced.lower().compile()(keys), jax.lax.map(search, keys))


def test_an_algorithm_can_be_mapped_to_axes():
    algorithm = algorithms.mcts(selection=mj.PUCT(dirichlet_alpha=0.3))
    assert set(jax.tree.leaves(jax.tree.map(lambda _: 0, algorithm))) == {0}
    with pytest.raises(ValueError, match="dirichlet_alpha"):
        mj.PUCT(dirichlet_alpha=0)


BY_ROOT = {
    "every kind of choice": (
        Wander(),
        mj.Algorithm(
            selection=mj.PUCT(c_base=5.0, dirichlet_alpha=0.5),
            normalization=mj.FixedBounds(low=1.0, high=50.0),
            evaluator=mj.Rollouts(network=mj.LookAhead(network=network), value_weight=0.5),
            backup=mj.TemporalDifference(step_size=0.5, initial_value=3.0),
            parallelism=mj.VirtualLoss(leaves=2, pseudo_count=1.0),
        ),
    ),
    "two networks": (
        Wander(),
        algorithms.gumbel(
            evaluator=mj.TwoNetworks(small=network, large=network, large_share=0.5, beta=0.5),
            backup=mj.MixedBackup(),
            parallelism=mj.RootParallel(leaves=2),
        ),
    ),
    "chance": (Gamble(), algorithms.mcts(leaves=2, selection=mj.Greedy(epsilon=0.5))),
}


@pytest.mark.parametrize("name", BY_ROOT)
@pytest.mark.usual_cases("every kind of choice")
@pytest.mark.slow
def test_each_root_is_searched_as_if_all_had_its_numbers(name):
    env, algorithm = BY_ROOT[name]
    states, factors = mj.initial_states(env, jax.random.key(1), 3), jnp.array([1, 0.25, 0.5])

    def search(factor):
        scaled = jax.tree.map(lambda number: number * factor, algorithm)
        simulations = jnp.int32(32 * factor)
        result = mj.run_search(env, states, KEY, scaled, num_simulations=simulations, max_nodes=70)
        return result.visits, result.q_values, result.simulations, result.policy

    together, one_by_one = search(factors), jax.lax.map(search, factors)
    assert together[2].tolist() == [32, 8, 16]
    own = jax.tree.map(lambda x: x[np.arange(3), np.arange(3)], one_by_one)
    chex.assert_trees_all_close(together, own, rtol=1e-5)


def test_the_drop_in_takes_numbers_by_root():
    params, root, step = table_model(2, 5, 1.0)

    def visits(simulations, c):
        output = mj.muzero_policy(params, KEY, root, step, simulations, pb_c_init=c, max_nodes=17)
        return output.search_tree.summary().visit_counts

    numbers = (jnp.array([16, 7]), jnp.array([0.1, 9.0]))
    one_by_one = jax.lax.map(lambda each: visits(*each), numbers)
    assert jax.jit(visits)(*numbers).tolist() == [
        one_by_one[0, 0].tolist(),
        one_by_one[1, 1].tolist(),
    ]


@pytest.mark.parametrize(
    ("name", "changes", "options"),
    [
        ("PUCT's c", {"selection": mj.PUCT(c=np.ones(2))}, {}),
        ("Backup's discount", {"backup": mj.Backup(discount=np.ones((3, 2)))}, {}),
        ("num_simulations", {}, {"num_simulations": np.ones(2, int)}),
        ("steps_left", {}, {"steps_left": np.ones(4, int)}),
    ],
)
def test_a_wrong_shape_is_named(name, changes, options):
    arguments = (
        Solitaire(),
        mj.initial_states(Solitaire(), KEY, 3),
        KEY,
        algorithms.mcts(**changes),
    )
    with pytest.raises(ValueError, match=f"{name} must be one number, or one for each of 3 roots"):
        mj.run_search(*arguments, **{"num_simulations": 4} | options)


def test_solve_refuses_numbers_by_root():
    states = mj.initial_states(Wander(), KEY, 3)
    with pytest.raises(ValueError, match="PUCT's c must be one number here"):
        mj.solve(Wander(), states, method=algorithms.mcts(c=np.ones(3)), simulations=2)


@pytest.mark.parametrize(("simulations", "rows"), [(32, [16, 8, 4, 4]), (7, [8])])
@pytest.mark.usual_cases("7-rows1")
def test_a_round_of_halving_is_one_call_and_changes_no_visit(simulations, rows):
    (params, root, step), calls = table_model(3, 20, 1.0), []

    def counted(params, key, action, row):
        jax.debug.callback(lambda action: calls.append(len(action) // 3), action, ordered=True)
        return step(params, key, action, row)

    # Rescaled values would let the order within a round change which actions are kept.
    options = {"qtransform": mj.CompletedQ(rescale=False)}
    shared, in_turn = (
        jax.jit(mj.gumbel_muzero_policy, static_argnums=(3, 4), static_argnames="whole_rounds")(
            params, KEY, root, function, simulations, whole_rounds=whole_rounds, **options
        )
        for function, whole_rounds in ((counted, True), (step, False))
    )
    counts = [x.search_tree.summary().visit_counts.tolist() for x in (shared, in_turn)]
    assert calls == rows and counts[0] == counts[1]
    np.testing.assert_allclose(shared.action_weights, in_turn.action_weights, atol=1e-5)


def test_halving_rounds_need_gumbel():
    states, algorithm = jnp.ones(1, int), algorithms.mcts(parallelism=mj.HalvingRounds())
    with pytest.raises(ValueError, match="needs Gumbel selection, not PUCT"):
        mj.run_search(Wander(), states, KEY, algorithm, num_simulations=4)


ON_A_MESH = """
import contextlib, jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
import chex, mcts_jax as mj
from benchmarks.models import table_model
from tests.search.test_in_jax import KEY, Wander, network

env, search = Wander(), mj.algorithms.pv_mcts(network)
params, root, step = table_model(4, 3, 1.0)

def everything(states, params, root):
    tree = mj.empty_tree(env, states, search, num_simulations=4)
    result = mj.run_search(env, states, KEY, search, num_simulations=4, tree=tree)
    games = mj.start_games(env, states)
    return (
        result.visits,
        result.principal_variation(),
        result.depths(),
        mj.subtree(result.tree, result.action).size,
        mj.play_moves(env, games, KEY, search, num_simulations=2, num_moves=3)[1].action,
        mj.beam_search(env, states, width=2).best.score,
        mj.gumbel_muzero_policy(params, KEY, root, step, 4).action,
    )

states, mesh = mj.initial_states(env, KEY, 4), jax.make_mesh((2,), ("roots",))
whole = jax.device_get(jax.jit(everything)(states, params, root))
states, root = jax.device_put((states, root), jax.NamedSharding(mesh, jax.P("roots")))
params = jax.device_put(params, jax.NamedSharding(mesh, jax.P()))
for context in (jax.set_mesh, contextlib.nullcontext):
    with context(mesh):
        sharded = jax.jit(everything)(states, params, root)
    assert {x.sharding.spec[0] for x in sharded} == {"roots"}
    chex.assert_trees_all_equal(jax.device_get(sharded), whole)
"""


@pytest.mark.slow
def test_the_default_mesh_shards_by_root():
    subprocess.run([sys.executable, "-c", ON_A_MESH], cwd=ROOT, env=environment(), check=True)
