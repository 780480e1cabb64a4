"""A trained model: its networks, the game that they read, and how they were trained."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy
from jaxtyping import Array, Float

from mcts_jax._base.arrays import checksum
from mcts_jax._base.files import as_path, write_whole
from mcts_jax.environment import Environment
from mcts_jax.models.agent import Agent, Weights, weights_of, without_scale
from mcts_jax.models.games import WithObservation, describe_game
from mcts_jax.models.observations import Part, batch_of_one, flat_shape, one_observation, rebuilt
from mcts_jax.models.stored_play import describe_play, rebuild_play
from mcts_jax.recipes.flat import TrainingConfig
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.moves.network import ObservingNetwork
from mcts_jax.solvers.playing import Playing

FORMAT = 3  # 2 lacks how it is played, and 1 also some options, which then have their defaults
METADATA_KEY = "mcts_jax"


class ModelError(ValueError):
    """A model cannot be read, or cannot play the game at hand."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Model:
    """Trained networks. Pass it wherever a network is taken: it brings the observation it reads.

    It is a pytree, so it can be an argument of your own jitted function.

    Attributes:
        network: the Flax module.
        small_network: the second one, or None unless the method has two.
        config: the options that it was trained with.
        game: the class name and the fields of the game that it was trained on.
        generation: how many generations it was trained for.
    """

    network: Any
    small_network: Any
    config: TrainingConfig
    game: dict[str, Any]
    generation: int
    _observation: tuple[Part, ...]
    _num_actions: int
    _is_custom: bool
    _auxiliary_shape: tuple[int, ...] | None = None
    _learnt_scale: float = 1.0  # of its values; its networks have it already
    _stored_play: tuple[TrainingConfig, str] | None = None  # its file's options, and how it plays

    def __call__(self, observations: Float[Array, "M ..."]) -> tuple[Any, Float[Array, " M"]]:
        """Applies its network.

        Args:
            observations: [M ...] observations of the kind that `game` names.

        Returns:
            Logits [M A], or None if it has no policy, and values [M].
        """
        return self.network(observations)

    def algorithm(self) -> Algorithm:
        """The tree search that it was trained for, without noise. For a beam's model, PV-MCTS.

        Returns:
            An algorithm whose networks bring their observation.
        """
        return next(iter(self._playing().searches.values()))

    def check_plays(self, env: Environment) -> None:
        """Checks that `network` can read a game just as it is, observation and all.

        Args:
            env: the game.

        Raises:
            ModelError: if it is another game, or gives another observation.
        """
        _check_plays(env, self.game, self.network, rebuilt(self._observation))

    def save(self, path: str | Path) -> None:
        """Writes one safetensors file, which `load_model` reads.

        Args:
            path: the file. It may start with gs://.
        """
        # A device may hold a matrix by columns, and safetensors writes memory as it lies.
        weights = {name: np.asarray(x, order="C") for name, x in self._weights().items()}
        description = {
            "format": FORMAT,
            "game": self.game,
            "training": vars(self.config),
            "play": json.loads(self._play()),
            "generation": self.generation,
            "observation_shape": flat_shape(rebuilt(self._observation)),
            "observation_parts": self._observation,
            "num_actions": self._num_actions,
            "auxiliary_shape": self._auxiliary_shape,
            "custom_network": self._is_custom,
            "learnt_scale": self._learnt_scale,
            "checksum": checksum(weights),
        }
        write_whole(
            as_path(path), safetensors.numpy.save(weights, {METADATA_KEY: json.dumps(description)})
        )

    def _play(self) -> str:
        """What its file says, unless it has been given other options since."""
        if self._stored_play is not None and self._stored_play[0] == self.config:
            return self._stored_play[1]
        return describe_play(self.config.recipe())

    def _playing(self) -> Playing:
        return rebuild_play(self._play(), self._observing_networks())

    def _weights(self) -> Weights:
        return weights_of(Agent(*map(without_scale, (self.network, self.small_network))))

    def _view(self, env: Environment) -> Environment:
        """`env` with this model's observation, once it is known to fit."""
        self.check_plays(env := WithObservation(self.game.get("observation"))(env))
        return env

    def _observing_networks(self) -> tuple[Any, Any]:
        view = WithObservation(self.game.get("observation"))
        networks = (self.network, self.small_network)
        main, small = (x if x is None else ObservingNetwork(network=x, view=view) for x in networks)
        return main, small

    def _as_observing_network(self) -> ObservingNetwork:
        """Only what decides the program is static, so a model of the same kind reuses it."""
        view = _CheckedView(tuple((x, json.dumps(self.game.get(x))) for x in _IDENTITY))
        return ObservingNetwork(network=self.network, view=view)


_IDENTITY = ("name", "game", "observation")  # adapters name their game in a field


@dataclasses.dataclass(frozen=True)
class _CheckedView:
    identity: tuple[tuple[str, str], ...]

    def __call__(self, env: Environment) -> Environment:
        game = {name: json.loads(value) for name, value in self.identity}
        _check_identity(env := WithObservation(game["observation"])(env), game)
        return env


def _check_identity(env: Environment, trained_on: dict[str, Any]) -> None:
    game = describe_game(env)
    if trained_on["name"] in (each.__name__ for each in type(env).__mro__):
        game["name"] = trained_on["name"]
    for field in _IDENTITY:
        if (given := game.get(field)) != (trained := trained_on.get(field)):
            raise ModelError(f"the model was trained for {trained}, not {given}")


def _check_plays(env: Environment, trained_on: dict[str, Any], network: Any, trained: Any) -> None:
    _check_identity(env, trained_on)
    given = one_observation(env)
    try:
        logits, *_ = jax.eval_shape(network, jax.eval_shape(lambda: batch_of_one(given)))
        fits = logits is None or logits.shape == (1, env.num_actions)
    except (TypeError, ValueError, KeyError, AttributeError):
        fits = False
    if not fits:
        raise ModelError(
            f"the model takes observations of {list(flat_shape(trained))}, "
            f"and this game gives {list(flat_shape(given))}"
        )


def _flatten(model: Model) -> tuple[tuple[Any, Any], tuple[Any, ...]]:
    fields = vars(model) | {"game": json.dumps(model.game)}
    return (fields.pop("network"), fields.pop("small_network")), tuple(fields.items())


def _unflatten(described: tuple[Any, ...], networks: Any) -> Model:
    fields = dict(described)
    fields["game"] = json.loads(fields["game"])
    return Model(network=networks[0], small_network=networks[1], **fields)


jax.tree_util.register_pytree_node(Model, _flatten, _unflatten)
