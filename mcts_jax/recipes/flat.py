"""A recipe's options side by side, as flags name them and as files store them."""

import copy
import dataclasses
from typing import TYPE_CHECKING, Any, Literal

from mcts_jax.recipes.architectures import ARCHITECTURES, Residual
from mcts_jax.recipes.methods import GUIDES, METHODS, GumbelAlphaZero
from mcts_jax.recipes.options import Options, flat_values, from_flat, option, options_of
from mcts_jax.recipes.recipe import GROUPS, Recipe

SECTIONS: dict[str, list[Any]] = {
    "the run": [Recipe],
    "the method": list(METHODS.values()),
    "self-play": [GROUPS["self_play"]],
    "the network": list(ARCHITECTURES.values()),
    "learning": [GROUPS["loss"], GROUPS["optimizer"], GROUPS["fitting"]],
}


class MethodsOwn(str):
    """A default that differs by method. It follows `method` until a value is chosen."""


def _flat_fields() -> list[tuple[str, Any, Any]]:
    choices: Any = Literal
    method = option(
        default=GumbelAlphaZero.name, meaning="the search that the network is trained for"
    )
    network = option(default=Residual.name, meaning="the network's architecture")
    fields = {
        "method": (choices[tuple(METHODS)], method),
        "network": (choices[tuple(ARCHITECTURES)], network),
        "preset": (str, dataclasses.field(default="", compare=False)),
    }
    for group in (group for groups in SECTIONS.values() for group in groups):
        for name, field in options_of(group).items():
            fields.setdefault(name, (field.type, copy.copy(field)))
    fields["policy_target"][1].default = MethodsOwn(GumbelAlphaZero.policy_target)
    return [(name, *rest) for name, rest in fields.items()]


_Fields: Any = dataclasses.make_dataclass("_Fields", _flat_fields(), frozen=True, kw_only=True)


class TrainingConfig(Options, _Fields):
    """Every option of every `Recipe` as one flat dataclass. Each field is a flag of `train.py`.

    `method` and `network` are names here, and `units` and `layers` are called `channels` and
    `blocks`. The fields that its method and network do not have are left unused.

    Attributes:
        preset: the name of the preset that it came from, if any.
    """

    if TYPE_CHECKING:

        def __init__(self, **options: Any) -> None: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        method = METHODS[self.method]
        if isinstance(self.policy_target, MethodsOwn):
            own = getattr(method, "policy_target", GumbelAlphaZero.policy_target)
            object.__setattr__(self, "policy_target", MethodsOwn(own))
        if self.has_guide and not method._starts_plain:
            raise ValueError(f"rollout {self.rollout!r} needs the method policy-mcts")
        self.recipe()  # which refuses what does not go together

    def recipe(self) -> Recipe:
        """The same options in their groups.

        Returns:
            A recipe that trains just what this does.
        """
        groups = GROUPS | {"method": METHODS[self.method], "network": ARCHITECTURES[self.network]}
        values = vars(self) | {"policy_target": str(self.policy_target)}
        parts = {name: from_flat(group, values) for name, group in groups.items()}
        return from_flat(Recipe, vars(self), preset=self.preset, **parts)

    @property
    def has_guide(self) -> bool:
        """Whether rollouts sample a network."""
        return self.rollout in GUIDES

    @property
    def has_small_network(self) -> bool:
        """Whether the method has a second network."""
        return self.recipe().method._small_size is not None

    @property
    def learns_policy(self) -> bool:
        """Whether the network has a policy head."""
        return ARCHITECTURES[self.network].has_policy

    @property
    def learns_value(self) -> bool:
        """Whether the method trains a value."""
        return METHODS[self.method].learns_value


def values_of(recipe: Recipe) -> dict[str, Any]:
    """The flat options that a recipe has."""
    values = {"method": recipe.method.name, "network": recipe.network.name}
    for group in (recipe, *vars(recipe).values()):
        values |= flat_values(group) if isinstance(group, Options) else {}
    return values


def flattened(recipe: Recipe) -> TrainingConfig:
    """All but an expert, an objective or an optimiser, which no file can hold."""
    return TrainingConfig(preset=recipe.preset, **values_of(recipe))
