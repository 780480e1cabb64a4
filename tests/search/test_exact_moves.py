"""Every named algorithm against expectiminimax, on random games at rewards of 1e-9 to 1e9."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import algorithms
from tests.random_games import Duel, DuelWithDice, Gamble, Solitaire, positions

KEY = jax.random.key(0)


def knows_nothing(observations):
    return jnp.zeros((len(observations), 3)), jnp.zeros(len(observations))


NAMED = {
    "mcts": algorithms.mcts(),
    "uct": algorithms.uct(),
    "sarsa-uct": algorithms.sarsa_uct(),
    "sp-mcts": algorithms.sp_mcts(),
    "gumbel": algorithms.gumbel(),
    "gumbel-network": algorithms.gumbel(knows_nothing),
    "policy-mcts": algorithms.policy_mcts(knows_nothing),
    "pv-mcts": algorithms.pv_mcts(knows_nothing, keep_tree=False),
    "mpv-mcts": algorithms.mpv_mcts(knows_nothing, knows_nothing),
}
VARIANTS = {
    "plain": {},
    "transpositions": {"transpositions": True},
    "leaves": {"parallelism": mj.RelativeVirtualLoss(leaves=4)},
}
GAMES = (Solitaire, Duel, Gamble, DuelWithDice)


def cases():
    """All that apply. Each costs a compilation, so most are left to `-m exhaustive`."""
    for i, name in enumerate(NAMED):
        for j, variant in enumerate(VARIANTS):
            for k, game in enumerate(GAMES):
                if (name, variant) == ("mpv-mcts", "transpositions"):
                    continue
                if name != "sp-mcts" or game is Solitaire:
                    # In CI each algorithm runs once, and the variants and games take turns.
                    is_due = j == i % 3 and (k == (i + 1) % 4 or name == "sp-mcts")
                    marks = pytest.mark.slow if is_due else pytest.mark.exhaustive
                    label = f"{name}-{variant}-{game.__name__}"
                    yield pytest.param(name, variant, game(), marks=marks, id=label)


@pytest.mark.parametrize(("name", "variant", "env"), list(cases()))
def test_the_exact_move_is_reached(name, variant, env):
    seeds = env.clear_seeds(6, margin=2)
    states, algorithm = (
        positions(seeds, [1e-9, 1, 1e9] * 2),
        NAMED[name].replace(**VARIANTS[variant]),
    )
    # A move that looks bad at first gains the highest Q long before it gains the most visits.
    simulations = 24_000 if name == "mpv-mcts" else 12_000
    result = mj.run_search(env, states, KEY, algorithm, num_simulations=simulations, max_nodes=400)
    assert result.action.tolist() == [max(q := env.q_values(x), key=q.get) for x in seeds]


@pytest.mark.parametrize(
    "algorithm",
    [
        algorithms.gumbel(),
        algorithms.sarsa_uct(),
        algorithms.sp_mcts(),
        algorithms.mcts(normalization=mj.ParentAndSiblings()),
        algorithms.mcts(normalization=mj.ReturnsSeen()),
    ],
    ids=["completed", "space-local", "sp-mcts", "siblings", "returns"],
)
@pytest.mark.usual_cases("completed", "returns")
def test_a_search_is_the_same_at_any_scale(algorithm):
    def visits(scale):
        states = positions(range(20), scale)
        return mj.run_search(Solitaire(), states, KEY, algorithm, num_simulations=25).tree.visits

    for scale in (2.0**-34, 2.0**30):  # powers of two change no rounding
        np.testing.assert_array_equal(visits(scale), visits(1.0))


@pytest.mark.parametrize("changes", [{"transpositions": True}, {"new_nodes": 3}], ids=str)
@pytest.mark.usual_cases("{'transpositions': True}")
def test_a_node_that_a_simulation_passes_gets_its_first_return_as_estimate(changes):
    algorithm = algorithms.mcts(**changes)
    tree = mj.run_search(Solitaire(), positions(range(20)), KEY, algorithm, num_simulations=6).tree
    once = np.asarray(tree.visits == 1)
    assert np.count_nonzero(tree.value[once]) > 20
    np.testing.assert_array_equal(tree.estimate[once], tree.value[once])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mcts", "simulations": 200},
        {"method": algorithms.pv_mcts(knows_nothing, c=100.0), "simulations": 200},
        {"method": "beam", "seconds": 0.05, "model": lambda x: (None, 9 * x[:, 0])},
    ],
    ids=["rollouts", "kept-tree", "beam"],
)
@pytest.mark.usual_cases("kept-tree", "beam")
def test_the_horizon_ends_a_game(options):
    env = Solitaire()
    solution = mj.solve(env, positions(range(8)), progress=False, **options).solution
    assert solution.length.tolist() == [3] * 8
    assert solution.score.tolist() == [max(env.q_values(x).values()) for x in range(8)]


def test_a_search_counts_only_the_steps_left():
    env, left = Solitaire(), [0, 1, 2, 3] * 3
    mj.check_environment(env)
    result = mj.run_search(
        env,
        positions(range(12)),
        KEY,
        NAMED["mcts"],
        num_simulations=200,
        steps_left=np.array(left),
    )
    exact = [max(env.q_values(x, steps=n).values(), default=0) for x, n in enumerate(left)]
    assert (result.solution.score.tolist(), result.solution.length.tolist()) == (exact, left)
    assert mj.beam_search(env, positions([3]), width=64).best.score[0] == exact[3]


def test_a_third_player_is_refused_even_inside_jit():
    class Three(Solitaire):
        def step(self, state, action):
            return state._replace(place=state.place + 1), 0.0

        def player(self, state):
            return state.place % 3

    def search(states):
        return mj.run_search(Three(), states, KEY, NAMED["uct"], num_simulations=1).action

    with pytest.raises(ValueError, match="3 players"):
        jax.jit(search)(positions([0]))
