"""Finds the options that have no effect on a run."""

from mcts_jax.recipes.architectures import ARCHITECTURES, Thesis
from mcts_jax.recipes.flat import TrainingConfig, values_of
from mcts_jax.recipes.methods import Unused
from mcts_jax.recipes.options import options_of
from mcts_jax.recipes.presets import PRESETS
from mcts_jax.recipes.recipe import Adam, Recipe
from mcts_jax.solvers.names import METHODS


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


def chosen_options(config: TrainingConfig) -> list[str]:
    """The options that are neither as their preset has them nor at a default."""
    usual = [TrainingConfig(), TrainingConfig(method=config.method, network=config.network)]
    usual += [PRESETS[config.preset].config] if config.preset in PRESETS else []
    values = {name: getattr(config, name) for name in options_of(config)}
    return [name for name, x in values.items() if all(getattr(c, name) != x for c in usual)]


def _rules(recipe: Recipe, has_own_network: bool) -> Unused:
    method, network = recipe.method, recipe.network
    yield from method._unused_options(recipe)
    if method._small_size is None:
        yield ("small_channels", "small_blocks"), "there is no small network"
    if recipe.objective is not None:
        of_loss = ("value_weight", "w_under", "w_over", "auxiliary_weight", "symmetries")
        of_targets = ("value_target", "trace_decay", "leftover_cost")
        yield (*of_targets, *of_loss), "the objective is your own"
    expert = METHODS.get(recipe.self_play.expert)
    if expert is not None and expert.algorithm is None:
        names = ("sampled_moves", "value_target", "policy_target")
        yield names, "this expert teaches its best game"
    if expert is None or not expert.reads_network:
        yield ("expert_model",), "there is no expert that plays a model"
    if "," not in recipe.self_play.curriculum:
        yield ("stage_generations",), "there is no curriculum of several stages"
    if not method.learns_value:
        of_values = ("value_target", "value_weight", "w_under", "w_over", "value_scale")
        yield of_values, f"the method {method.name} learns no value"
    if not network.has_policy:
        yield ("policy_target", "prior_temperature"), f"the network {network.name} has no policy"
    if has_own_network:
        shared = () if method._small_size else ("value_scale", "bfloat16")
        yield ("channels", "blocks", "bounded_value", *shared), "the network is your own"
    elif not network._reads_any_observation:
        yield ("auxiliary_weight",), f"the network {network.name} has no head for such targets"
    if isinstance(network, Thesis):
        yield ("channels", "blocks"), "the network thesis has a fixed size"
    if not isinstance(recipe.optimizer, Adam):
        yield tuple(options_of(Adam)), "the optimiser is your own"
    if recipe.fitting.epochs == 1:
        yield ("patience",), "there is only one epoch"
    if not recipe.evaluate_every:
        yield ("evaluation_games",), "there are no evaluations"
    elif not recipe._evaluates:
        reason = f"the run ends before generation {recipe.evaluate_every}, its first evaluation"
        yield ("evaluation_games", "evaluate_every"), reason
    if recipe.minutes:
        yield ("generations",), "the run ends after its minutes"
    elif recipe.generations == 1:
        yield ("half_life",), "there is only one generation"
