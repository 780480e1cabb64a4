"""The drop-in, against mctx itself."""

import functools
import inspect
import re

import chex
import jax
import jax.numpy as jnp
import mctx
import numpy as np
import pytest

import mcts_jax
from mcts_jax.adapters import as_mctx_model
from mcts_jax.envs import Gomoku

KEY = jax.random.key(3)
POLICIES = ["muzero_policy", "gumbel_muzero_policy"]
ROOTS = 8


def recurrent_fn(params, key, action, embedding):
    state = jnp.sin(embedding["state"] * 3 + params[action])
    output = mctx.RecurrentFnOutput(
        reward=state[:, 0] / 4,
        discount=jnp.where(state[:, 1] > 0.5, -1.0, 0.9),
        prior_logits=2 * state[:, 2:-1],
        value=state[:, -1],
    )
    return output, {"state": state, "depth": (embedding["depth"][0] + 1,)}


def model(actions=7):
    rng = np.random.default_rng(0)
    state = jnp.array(rng.normal(size=(ROOTS, actions + 3)), jnp.float32)
    embedding = {"state": state, "depth": (jnp.zeros(ROOTS, jnp.int32),)}
    root = mctx.RootFnOutput(prior_logits=state[:, 2:-1], value=state[:, -1], embedding=embedding)
    return jnp.array(rng.normal(size=(actions, actions + 3)), jnp.float32), root


def run(library, policy, params, root, simulations, step=recurrent_fn, **options):
    search = functools.partial(getattr(library, policy), **options)
    return jax.jit(lambda: search(params, KEY, root, step, simulations))()


def assert_same_search(ours, theirs):
    np.testing.assert_array_equal(ours.action, theirs.action)
    np.testing.assert_allclose(ours.action_weights, theirs.action_weights, atol=1e-4)
    chex.assert_trees_all_close(ours.search_tree.summary(), theirs.search_tree.summary(), atol=1e-4)


def invalid_actions():
    invalid = np.random.default_rng(1).random((ROOTS, 7)) < 0.4
    invalid[0], invalid[1] = True, np.arange(7) != 4
    return jnp.array(invalid)


@pytest.mark.parametrize("policy", [*POLICIES, "stochastic_muzero_policy"])
def test_signatures_extend_those_of_mctx(policy):
    ours, theirs = (inspect.signature(getattr(x, policy)).parameters for x in (mcts_jax, mctx))
    described = [[(p.name, p.kind, p.default) for p in each.values()] for each in (ours, theirs)]
    assert described[0][: len(theirs)] == described[1]


@pytest.mark.parametrize("policy", POLICIES)
def test_whole_tree_equals_that_of_mctx(policy):
    ours, theirs = (run(library, policy, *model(70), 90) for library in (mcts_jax, mctx))
    assert isinstance(ours, mctx.PolicyOutput) and isinstance(ours.search_tree, mctx.Tree)
    assert_same_search(ours, theirs)
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, atol=1e-3)


@pytest.mark.parametrize(
    ("policy", "options"),
    [
        (
            "muzero_policy",
            {
                "qtransform": functools.partial(
                    mctx.qtransform_by_min_max, min_value=-2, max_value=2
                ),
                "temperature": 0.5,
                "pb_c_base": 10,
                "dirichlet_alpha": 1.5,
            },
        ),
        ("muzero_policy", {"qtransform": mctx.qtransform_completed_by_mix_value, "max_depth": 2}),
        ("gumbel_muzero_policy", {"max_num_considered_actions": 3, "max_depth": 3}),
        (
            "gumbel_muzero_policy",
            {
                "qtransform": functools.partial(
                    mctx.qtransform_completed_by_mix_value,
                    use_mixed_value=False,
                    rescale_values=False,
                    value_scale=0.02,
                ),
                "gumbel_scale": 0.3,
            },
        ),
    ],
)
@pytest.mark.usual_cases("muzero_policy-options0", "gumbel_muzero_policy-options2")
def test_options_match_mctx(policy, options):
    options = options | {"invalid_actions": invalid_actions()}
    assert_same_search(*(run(x, policy, *model(), 37, **options) for x in (mcts_jax, mctx)))


def test_random_models_get_the_same_keys_and_a_custom_loop_is_used():
    def noisy(params, key, action, embedding):
        output, embedding = recurrent_fn(params, key, action, embedding)
        return output.replace(value=jax.random.normal(key, action.shape)), embedding

    calls = []

    def loop_fn(*arguments):
        calls.append(arguments[:2])
        return jax.lax.fori_loop(*arguments)

    both = (run(x, POLICIES[1], *model(), 9, noisy, loop_fn=loop_fn) for x in (mcts_jax, mctx))
    assert_same_search(*both)
    assert calls == [(0, 9), (0, 9)]


def test_an_unused_tree_is_never_built():
    params, root = model(70)

    def action(library):
        search = jax.jit(lambda: library.muzero_policy(params, KEY, root, recurrent_fn, 50).action)
        return search.lower().compile().memory_analysis().temp_size_in_bytes

    assert action(mcts_jax) < action(mctx) / 2


@pytest.mark.slow
def test_a_kept_subtree_goes_on_as_one_longer_search_would():
    params, root = model()
    options = {"dirichlet_fraction": 0.0, "temperature": 0.0}
    first = run(mcts_jax, POLICIES[0], params, root, 30, max_nodes=61, **options)
    step, embedding = recurrent_fn(params, KEY, first.action, root.embedding)
    root = mctx.RootFnOutput(prior_logits=step.prior_logits, value=step.value, embedding=embedding)
    second = run(mcts_jax, POLICIES[0], params, root, 30, previous=first, **options)

    kept = int(first.search_tree.summary().visit_counts[0].max()) - 1
    longer = run(mctx, POLICIES[0], params, root, 30 + kept, **options)
    summaries = [jax.tree.map(lambda x: x[0], x.search_tree.summary()) for x in (second, longer)]
    assert kept > 5
    chex.assert_trees_all_close(*summaries, atol=1e-4)


def test_a_kept_root_obeys_new_invalid_actions_and_minus_one_starts_afresh():
    params, root = model()
    first = run(mcts_jax, POLICIES[1], params, root, 40, max_nodes=81, leaves=4)
    assert (first.search_tree.summary().visit_counts.sum(-1) == 40).all()
    previous = first.replace(action=first.action.at[2].set(-1))
    invalid = invalid_actions().at[0, 3].set(False)
    second = run(
        mcts_jax, POLICIES[1], params, root, 40, previous=previous, invalid_actions=invalid
    )
    assert not invalid[np.arange(ROOTS), second.action].any()
    assert not second.action_weights[invalid].any()
    assert second.search_tree.node_visits[2, 0] == 41 < second.search_tree.node_visits[3, 0]


def test_what_is_not_covered_is_refused():
    params, root = model()
    with pytest.raises(NotImplementedError, match="Normalization"):
        run(mcts_jax, POLICIES[0], params, root, 2, qtransform=lambda tree, node: 0, leaves=2)
    small = jax.eval_shape(lambda: run(mcts_jax, POLICIES[0], params, root, 4))
    with pytest.raises(ValueError, match="max_nodes=9"):
        run(mcts_jax, POLICIES[0], params, root, 4, previous=small)


def decide(params, key, action, embedding):
    afterstate = jnp.sin(embedding["state"] * 3 + params[action])
    # Halves and quarters make outcomes tie, and one of them never comes up.
    odds = jnp.where(afterstate[:, :1] > 0, jnp.array([[1, 2, 0, 1.0]]), abs(afterstate[:, :4]))
    output = mctx.DecisionRecurrentFnOutput(
        chance_logits=jnp.log(odds), afterstate_value=afterstate[:, -1]
    )
    return output, embedding | {"state": afterstate}


def draw(params, key, outcome, embedding):
    step, embedding = recurrent_fn(params, key, outcome % len(params), embedding)
    output = mctx.ChanceRecurrentFnOutput(
        action_logits=step.prior_logits + jnp.arange(len(params))[None] / 7,  # no near ties
        value=step.value + jax.random.normal(key, outcome.shape) / 9,
        reward=step.reward,
        discount=step.discount,
    )
    return output, embedding


@pytest.mark.parametrize(
    ("actions", "options"),
    [
        (7, {"invalid_actions": invalid_actions().at[0, 0].set(False), "pb_c_init": 0.5}),
        (2, {"qtransform": mctx.qtransform_completed_by_mix_value, "temperature": 0.3}),
    ],
)
@pytest.mark.usual_cases("7-options0")
def test_the_stochastic_policy_grows_the_tree_of_mctx(actions, options):
    params, root = model(actions)

    def search(library):
        return library.stochastic_muzero_policy(params, KEY, root, decide, draw, 60, **options)

    ours, theirs = (jax.jit(functools.partial(search, x))() for x in (mcts_jax, mctx))
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    chex.assert_trees_all_close(ours, theirs, atol=2e-3)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_q_transform_of_the_users_may_value_untried_actions(policy):
    def favouring_the_last(tree, node):
        return 50.0 * (jnp.arange(7) == 6) + tree.qvalues(node)

    output = run(mcts_jax, policy, *model(), 20, qtransform=favouring_the_last, max_depth=3)
    assert (output.action_weights.argmax(1) == 6).all()


@pytest.mark.parametrize("policy", POLICIES)
def test_a_traced_depth_and_whole_numbers(policy):
    def whole(params, key, action, embedding):
        output, embedding = recurrent_fn(params, key, action, embedding)
        numbers = {x: (9 * output[x]).astype(jnp.int32) for x in ("reward", "value")}
        return output.replace(discount=jnp.ones_like(action), **numbers), embedding

    def fractional(*arguments):
        output, embedding = whole(*arguments)
        return jax.tree.map(lambda x: x.astype(jnp.float32), output), embedding

    params, root = model()
    root = root.replace(value=jnp.arange(ROOTS))
    search = functools.partial(getattr(mcts_jax, policy), params, KEY, root, whole, 25)
    ours = jax.jit(lambda limit: search(max_depth=limit))(2)
    root = root.replace(value=1.0 * root.value)
    assert_same_search(ours, run(mctx, policy, params, root, 25, fractional, max_depth=2))
    assert ours.search_tree.embeddings["depth"][0].max() == 2


@pytest.mark.slow
def test_a_caller_with_pmap_raw_keys_a_pgx_state_and_every_number_traced():
    import pgx

    env = pgx.make("tic_tac_toe")

    def predict(state):
        logits = jnp.sin(jnp.arange(9.0) + state.observation.sum((1, 2, 3))[:, None] / 3)
        return jnp.where(state.legal_action_mask, logits, jnp.finfo(jnp.float32).min)

    def step(params, key, action, before):
        state = jax.vmap(env.step)(before, action)
        output = mctx.RecurrentFnOutput(
            reward=state.rewards[jnp.arange(len(action)), before.current_player],
            discount=jnp.where(state.terminated, 0.0, -1.0),
            prior_logits=predict(state),
            value=jnp.where(state.terminated, 0.0, jnp.sin(action * 1.0) / 2),
        )
        return output, state

    def act(library, key, numbers):
        state = jax.vmap(env.init)(jax.random.split(key, 4))
        state = jax.vmap(env.step)(state, jnp.arange(4))
        root = mctx.RootFnOutput(prior_logits=predict(state), value=jnp.zeros(4), embedding=state)
        arguments = (None, key, root, step, 24, ~state.legal_action_mask)
        return (
            library.gumbel_muzero_policy(*arguments, gumbel_scale=1).action_weights,
            library.muzero_policy(*arguments, **numbers).action_weights,
        )

    numbers = {"max_depth": 3, "temperature": 0.5, "pb_c_base": 100, "dirichlet_alpha": 0.5}
    inputs = jax.tree.map(lambda x: jnp.array(x)[None], (jax.random.PRNGKey(0), numbers))
    ours, theirs = (jax.pmap(functools.partial(act, x))(*inputs) for x in (mcts_jax.mctx, mctx))
    chex.assert_trees_all_close(ours, theirs, atol=1e-4)


def test_one_import_brings_every_name_of_mctx():
    from mcts_jax import mctx as ours

    replaced = {name for name in mctx.__all__ if getattr(ours, name) is not getattr(mctx, name)}
    assert replaced == {*POLICIES, "stochastic_muzero_policy"}


def test_mctx_finds_the_winning_move_in_our_game():
    env = Gomoku(3, 3)
    state = env.init(KEY)
    for action in (0, 3, 1, 4):
        state, _ = env.step(state, action)

    def flat(observations):
        return jnp.zeros((len(observations), 9)), jnp.zeros(len(observations))

    def search(states):
        model = as_mctx_model(env, states, flat)
        return mctx.gumbel_muzero_policy(rng_key=KEY, num_simulations=64, gumbel_scale=0.0, **model)

    output = jax.jit(search)(jax.tree.map(lambda x: x[None], state))
    assert output.action[0] == 2
    assert output.search_tree.summary().qvalues[0, 2] == 1


@pytest.mark.slow
def test_a_single_root_is_searched_alike_and_its_large_arrays_are_not_copied():
    params, root = jax.tree.map(lambda x: x[:1] if len(x) == ROOTS else x, model(actions=300))
    policy = "gumbel_muzero_policy"
    assert_same_search(*(run(library, policy, params, root, 30) for library in (mcts_jax, mctx)))

    search = jax.jit(
        lambda root: getattr(mcts_jax, policy)(params, KEY, root, recurrent_fn, 30).action
    )
    program = search.lower(root).compile().as_text()
    assert re.search(r"f32\[(1,)?31,300\]", program)  # the priors of all nodes
    assert not re.search(r"f32\[(1,)?31,300\]\S* copy\(", program)
