"""Finds the options that have no effect on a run."""

from collections.abc import Iterator

from mcts_jax._defaults import WITHOUT_NETWORK, WITHOUT_TREE
from mcts_jax.recipes.architectures import ARCHITECTURES, Thesis
from mcts_jax.recipes.flat import TrainingConfig, flattened, values_of
from mcts_jax.recipes.methods import Beam, GreedyMethod, LookAhead, PolicyMCTS, TreeMethod
from mcts_jax.recipes.options import Options, options_of
from mcts_jax.recipes.presets import PRESETS
from mcts_jax.recipes.recipe import Adam, Recipe, has_expert, starts_by_plain_search

_NOISE = ("dirichlet_alpha", "dirichlet_fraction")


def unused_options(recipe: Recipe, *, has_own_network: bool) -> dict[str, str]:
    """The flat name of each option whose value does not matter, and the reason."""
    unused: dict[str, str] = {}
    for names, reason in _rules(recipe, has_own_network):
        unused = dict.fromkeys(names, reason) | unused
    in_networks = {name for each in ARCHITECTURES.values() for name in options_of(each)}
    for name in options_of(TrainingConfig).keys() - values_of(recipe).keys() - unused.keys():
        kind = "network" if name in in_networks else "method"
        unused[name] = f"the {kind} {getattr(recipe, kind).name} has no such option"
    return unused


def chosen_options(config: TrainingConfig, recipe: Recipe) -> list[str]:
    """The options that are neither as their preset has them nor at a default."""
    groups = {name: type(x)() for name, x in vars(recipe).items() if isinstance(x, Options)}
    usual = [TrainingConfig(), flattened(Recipe(**groups))]  # type: ignore[arg-type]
    usual += [PRESETS[config.preset].config] if config.preset in PRESETS else []
    values = {name: getattr(config, name) for name in options_of(config)}
    return [name for name, x in values.items() if all(getattr(c, name) != x for c in usual)]


def _rules(recipe: Recipe, has_own_network: bool) -> Iterator[tuple[tuple[str, ...], str]]:
    method, network = recipe.method, recipe.network
    if isinstance(method, GreedyMethod):
        yield from _greedy_rules(recipe, method)
    if recipe.self_play.expert in WITHOUT_TREE:
        names = ("sampled_moves", "value_target", "policy_target")
        yield names, "this expert teaches its best game"
    if recipe.self_play.expert in ("", *WITHOUT_NETWORK):
        yield ("expert_model",), "there is no expert that plays a model"
    if "," not in recipe.self_play.curriculum:
        yield ("stage_generations",), "there is no curriculum of several stages"
    if isinstance(method, TreeMethod):
        yield from _search_rules(recipe, method)
    if not method.learns_value:
        of_values = ("value_target", "value_weight", "w_under", "w_over", "value_scale")
        yield of_values, f"the method {method.name} learns no value"
    if not network.has_policy:
        yield ("policy_target", "prior_temperature"), f"the network {network.name} has no policy"
    if has_own_network:
        shared = () if method._small_size else ("value_scale", "bfloat16")
        yield ("channels", "blocks", *shared), "the network is your own"
    elif isinstance(network, Thesis):
        yield ("channels", "blocks"), "the network thesis has a fixed size"
    if not isinstance(recipe.optimizer, Adam):
        yield tuple(options_of(Adam)), "the optimiser is your own"
    if recipe.fitting.epochs == 1:
        yield ("patience",), "there is only one epoch"
    if not recipe.evaluate_every:
        yield ("evaluation_games",), "there are no evaluations"


def _greedy_rules(recipe: Recipe, method: GreedyMethod) -> Iterator[tuple[tuple[str, ...], str]]:
    greedy = f"the method {method.name} plays greedily"
    yield ("jump_start_simulations",), greedy
    if has_expert(recipe):
        yield ("trace_decay", "leftover_cost"), "the expert gives the targets"
    else:
        yield ("value_target",), greedy
    if isinstance(method, Beam):
        yield ("exploration", "leaves"), "the method beam trains with no tree search"
        if not has_expert(recipe):
            yield ("simulations", "parallel_games", "sampled_moves"), greedy
    if isinstance(method, LookAhead):
        if not method.candidates:
            yield ("rollout",), "every move is tried"
        if not method.two_networks:
            yield ("small_channels", "small_blocks"), "there is no small network"
        if not has_expert(recipe) and not recipe.evaluate_every:
            yield ("simulations", "parallel_games"), f"{greedy}, and there are no evaluations"


def _search_rules(recipe: Recipe, method: TreeMethod) -> Iterator[tuple[tuple[str, ...], str]]:
    if not method._selects_by_gumbel(recipe.network.has_policy):
        yield ("max_considered",), "the search selects by PUCT"
    elif hasattr(method, "exploration"):
        yield ("exploration", *_NOISE), "the policy target 'improved' makes it a Gumbel search"
    if getattr(method, "dirichlet_fraction", None) == 0:
        yield ("dirichlet_alpha",), "the share of noise is 0"
    if has_expert(recipe):
        yield (*_NOISE, "jump_start_simulations"), "the expert plays the training games"
    if recipe.start_from:
        yield ("jump_start_simulations",), "the run starts from a model"
    if not isinstance(method, PolicyMCTS) and not starts_by_plain_search(recipe):
        yield ("rollout",), f"the method {method.name} plays no rollouts"
    if method._small_size is None:
        yield ("small_channels", "small_blocks"), "there is no small network"
