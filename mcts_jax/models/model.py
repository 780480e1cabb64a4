"""A trained model: its networks, its searches, and how it was trained."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy
from jaxtyping import Array, Float

from mcts_jax import formats
from mcts_jax._base.files import as_path, write_whole
from mcts_jax.config.options import TrainingConfig
from mcts_jax.environment import Environment, optional
from mcts_jax.environment.description import WithObservation
from mcts_jax.models import agent as agents
from mcts_jax.models.interface import Interface, batch_of_one, flat_shape, one_observation
from mcts_jax.models.play import Play, rebuild_play
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.moves.look_ahead import LookAhead
from mcts_jax.search.moves.network import ObservingNetwork

METADATA_KEY = "mcts_jax"


class ModelError(ValueError):
    """A model cannot be read, or cannot play the game at hand."""


@dataclasses.dataclass(frozen=True)
class About:
    """All of a model but its networks. Models whose `About` is equal share compiled code."""

    config: TrainingConfig
    game: str  # as JSON, which has a hash
    play: str  # likewise
    interface: Interface
    has_own_network: bool
    generation: int = dataclasses.field(compare=False)
    source: str = dataclasses.field(default="", compare=False)  # what it was loaded from

    @property
    def described_game(self) -> dict[str, Any]:
        return json.loads(self.game)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Model:
    """Trained networks. Pass it wherever a network is taken: it brings the observation it reads.

    It is a pytree, so it can be an argument of your own jitted function.

    Attributes:
        network: the Flax module.
        small_network: the second one, or None unless the method has two.
    """

    network: Any
    small_network: Any
    _about: About

    @property
    def config(self) -> TrainingConfig:
        """The options that it was trained with."""
        return self._about.config

    @property
    def game(self) -> dict[str, Any]:
        """The class name and the fields of the game that it was trained on."""
        return self._about.described_game

    @property
    def generation(self) -> int:
        """How many generations it was trained for."""
        return self._about.generation

    @property
    def name(self) -> str:
        """The name or the path that it was loaded by, or else its generation."""
        return self._about.source or f"the model of generation {self.generation}"

    @property
    def method(self) -> str:
        """The name of its own method. With a budget of seconds, that leads the portfolio."""
        return self._play.method

    @property
    def searches(self) -> dict[str, Algorithm]:
        """The tree searches that it was trained or tuned for, by name and without noise."""
        return self._play.searches

    @property
    def look_ahead(self) -> LookAhead | None:
        """How it draws the moves to try, if it was trained so. A beam and NRPA then do likewise."""
        return self._play.look_ahead

    @property
    def has_value(self) -> bool:
        """Whether its values were trained, and not only its policy."""
        return self.config.learns_value

    @property
    def observing_networks(self) -> tuple[Any, Any]:
        """Its two networks, each with the observation that it reads."""
        view = WithObservation(self.game.get("observation"))
        networks = (self.network, self.small_network)
        main, small = (x if x is None else ObservingNetwork(network=x, view=view) for x in networks)
        return main, small

    def __call__(self, observations: Float[Array, "M ..."]) -> tuple[Any, Float[Array, " M"]]:
        """Applies its network.

        Args:
            observations: [M ...] observations of the kind that `game` names.

        Returns:
            Logits [M A], or None if it has no policy, and values [M].
        """
        return self.network(observations)

    def algorithm(self, name: str | None = None) -> Algorithm:
        """One of its `searches`.

        Args:
            name: which. By default it is that of its `method`, or PV-MCTS if that is a beam.

        Returns:
            An algorithm whose networks bring their observation.
        """
        searches = self.searches
        if name is None:
            return searches.get(self.method) or next(iter(searches.values()))
        if name not in searches:
            raise ModelError(f"the model has no search {name!r}: it has {', '.join(searches)}")
        return searches[name]

    def check_plays(self, env: Environment) -> None:
        """Checks that `network` can read a game just as it is, and has a logit for each action.

        Args:
            env: the game.

        Raises:
            ModelError: if its observations or its actions do not fit.
        """
        read, shown = self.game.get("observation"), optional(env).observation
        if read and shown and read != shown:
            raise ModelError(f"the model was trained for {read}, not {shown}")
        given, interface = one_observation(env), self._about.interface
        try:
            logits, *_ = jax.eval_shape(lambda: self.network(batch_of_one(given)))
            fits = logits is None or logits.shape == (1, env.num_actions)
        except (TypeError, ValueError, KeyError, AttributeError):
            fits = False
        if not fits:
            raise ModelError(
                f"the model was trained for {self.game.get('game', self.game['name'])}, with "
                f"observations of {list(flat_shape(interface.observation))} and "
                f"{interface.num_actions} actions, and this game has {list(flat_shape(given))} "
                f"and {env.num_actions}"
            )

    def save(self, path: str | Path) -> None:
        """Writes one safetensors file, which `load_model` reads.

        Args:
            path: the file. It may start with gs://.
        """
        weights, scale = agents.stored_weights(self.network, self.small_network)
        # A device may hold a matrix by columns, and safetensors writes memory as it lies.
        arrays = {name: np.asarray(x, order="C") for name, x in weights.items()}
        interface = self._about.interface
        about = {
            "format": formats.FORMAT,
            "game": self.game,
            "training": vars(self.config),
            "play": json.loads(self._about.play),
            "generation": self.generation,
            "observation_parts": interface.parts,
            "num_actions": interface.num_actions,
            "auxiliary_shape": interface.auxiliary_shape,
            "custom_network": self._about.has_own_network,
            "learnt_scale": scale,
        }
        about["checksum"] = formats.model_checksum(about, arrays)
        content = safetensors.numpy.save(arrays, {METADATA_KEY: json.dumps(about)})
        write_whole(as_path(path), content)

    @property
    def _play(self) -> Play:
        return rebuild_play(self._about.play, self.observing_networks)

    def tree_flatten(self) -> tuple[tuple[Any, Any], About]:
        return (self.network, self.small_network), self._about

    @classmethod
    def tree_unflatten(cls, about: About, networks: tuple[Any, Any]) -> "Model":
        return cls(*networks, about)
