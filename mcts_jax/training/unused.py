"""Finds the options that have no effect on a run."""

from collections.abc import Iterator

from mcts_jax.config.options import TrainingConfig
from mcts_jax.environment import Environment, optional
from mcts_jax.environment.description import has_choice_of_observations
from mcts_jax.solving.methods import SOLVERS, WITHOUT_NETWORK
from mcts_jax.training import methods
from mcts_jax.training.choosing import OwnParts

_OF_NOISE = ("dirichlet_alpha", "dirichlet_fraction")
_OF_TARGETS = ("value_target", "trace_decay", "leftover_cost")
_OF_THE_LOSS = ("value_weight", "w_under", "w_over", "auxiliary_weight", "symmetries")
_MEMBERS = {
    "curriculum": "embed",
    "symmetries": "random_symmetry",
    "auxiliary_weight": "auxiliary_targets",
}


def unused_options(env: Environment, config: TrainingConfig, own: OwnParts) -> dict[str, str]:
    """Each option whose value does not matter, and the first reason for that."""
    unused: dict[str, str] = {}
    for holds, names, reason in _rules(env, config, own):
        unused = dict.fromkeys(names if holds else (), reason) | unused
    return unused


def _rules(
    env: Environment, config: TrainingConfig, own: OwnParts
) -> Iterator[tuple[object, tuple[str, ...], str]]:
    """Whether each rule holds, the options that are then unused, and why."""
    method, game = methods.METHODS[config.method], type(env).__name__
    has_expert, has_tree = own.expert is not None or bool(config.expert), method.expert is None
    read = method.options + ("value_target", "sampled_moves") * has_expert
    unread = tuple(x for other in methods.METHODS.values() for x in other.options if x not in read)
    yield True, unread, f"the method {config.method} has no such option"

    is_gumbel = methods.selects_by_gumbel(config)
    yield has_tree and is_gumbel, ("exploration", *_OF_NOISE), "the search selects as Gumbel's does"
    yield not is_gumbel, ("max_considered",), "the search selects by PUCT"
    starts_plain = methods.starts_by_plain_search(config, has_expert=has_expert)
    yield not starts_plain, ("jump_start_simulations",), "the run starts from a model or an expert"
    rolls_out = starts_plain or config.method == "policy-mcts"
    draws_moves = config.candidates and not has_tree
    yield not (rolls_out or draws_moves), ("rollout",), "no rollout is played, and no move drawn"

    yield has_expert, (*_OF_NOISE, "commit", "trace_decay"), "the expert plays the training games"
    taught = ("sampled_moves", "value_target", "policy_target")
    yield config.expert in SOLVERS, taught, "this expert teaches its best game"
    yield config.expert in ("", *WITHOUT_NETWORK), ("expert_model",), "no expert plays a model"

    sizes, of_policy = ("channels", "blocks"), ("policy_target", "prior_temperature")
    yield own.network, (*sizes, "bounded_value"), "the network is your own"
    yield config.network == "thesis", sizes, "the network thesis has a fixed size"
    is_plain = config.network != "automatic" and own.network is None
    yield is_plain, ("bounded_value", "auxiliary_weight"), "only the network automatic has that"
    yield not config.learns_policy, of_policy, "the network value has no policy"
    small = ("small_channels", "small_blocks", "small_network")
    yield not config.has_small_network, small, "the method has only one network"

    yield own.objective, (*_OF_TARGETS, *_OF_THE_LOSS), "the objective is your own"
    of_optimizer = ("learning_rate", "half_life", "decay_share", "muon")
    yield own.optimizer, of_optimizer, "the optimiser is your own"
    yield config.epochs == 1, ("patience",), "there is only one epoch"
    yield "," not in config.curriculum, ("stage_generations",), "there are no stages"
    yield not config.evaluates, ("evaluation_games",), "the run ends before any evaluation"
    yield config.minutes, ("generations",), "the run ends after its minutes"

    yield not has_choice_of_observations(env), ("observation",), f"{game} has only one"
    for name, member in _MEMBERS.items():
        yield getattr(optional(env), member) is None, (name,), f"{game} has no `{member}`"
