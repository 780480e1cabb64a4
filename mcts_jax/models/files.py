"""Reads the one safetensors file that holds and describes a model."""

import json
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
from flax import nnx

from mcts_jax import formats
from mcts_jax._base.files import as_path, is_in_bucket
from mcts_jax.config.options import TrainingConfig
from mcts_jax.models import agent as agents
from mcts_jax.models.agent import MakeNetwork
from mcts_jax.models.interface import Interface
from mcts_jax.models.model import METADATA_KEY, About, Model, ModelError

MODEL_FILE = "model.safetensors"  # in a run's folder
_CHECKPOINTS = "checkpoints"
_SHIPPED = Path(__file__).parent


def load_model(
    source: str | Path,
    *,
    network: MakeNetwork | None = None,
    small_network: MakeNetwork | None = None,
) -> Model:
    """Reads a model. Nothing in the file is run or imported.

    Args:
        source: a model file, a run's folder, or the name of a model that comes with the package,
            such as "samegame-planes-15x15". A path may start with gs://.
        network: for a model of your own Flax module, the `network` that it was trained with.
        small_network: likewise, for its second network.

    Returns:
        The model.

    Raises:
        ModelError: if the file is missing, damaged, or does not fit the network.
    """
    about, weights = read_model(source)
    if about.has_own_network and network is None and small_network is None:
        raise ModelError(
            f"{source} holds a custom network: name its class, by --network MODULE:CLASS or by "
            "the argument `network` of load_model"
        )
    make = agents.agent_maker(about.config, about.interface, network, small_network)
    shapes = nnx.eval_shape(lambda: make(jax.random.key(0)))
    weights = agents.with_keys_like(shapes, weights)
    if not agents.same_shapes(jax.eval_shape(agents.weights_of, shapes), weights):
        raise ModelError(f"the weights in {source} do not fit the network")
    return Model(*agents.with_weights(shapes, jax.device_put(weights)).scaled(), about)


def read_model(source: str | Path) -> tuple[About, dict[str, Any]]:
    """What a file says of its model, and the weights of its `Agent`. It builds no network."""
    path = _find(source)
    try:
        about, weights = _contents(path)
        if about["format"] > formats.FORMAT:
            raise ModelError(f"{path} has format {about['format']}, which needs a newer mcts_jax")
        if about["checksum"] != formats.model_checksum(about, weights):
            raise ModelError(f"{path} is damaged: its contents do not match their checksum")
        about = formats.upgrade_model(about)
        config = TrainingConfig(**about["training"])
        if agents.learns_scale(config):
            weights[agents.SCALE] = np.float32(about["learnt_scale"])
        return About(
            config=config,
            game=json.dumps(about["game"]),
            play=json.dumps(about["play"]),
            interface=Interface.of_file(about),
            has_own_network=about["custom_network"],
            generation=about["generation"],
            source=str(source),
        ), weights
    except ModelError:
        raise
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{path} is cut short, or is not a model of mcts_jax: {error}") from error


def files_of_run(folder: Path) -> list[Path]:
    """Those that could not be made again, if `folder` holds a run."""
    names = ("*.safetensors", "*.npz", "config.json", "metrics.jsonl", f"{_CHECKPOINTS}/**/*")
    return [file for name in names for file in folder.glob(name)]


def _contents(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        if is_in_bucket(path):  # which safetensors cannot read
            (copy := Path(folder, MODEL_FILE)).write_bytes(path.read_bytes())
            path = copy
        with safetensors.safe_open(path, "numpy") as file:
            about = json.loads((file.metadata() or {})[METADATA_KEY])
            return about, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118


def _find(source: str | Path) -> Path:
    path = as_path(source)
    if path.is_file():
        return path
    if (path / MODEL_FILE).is_file():
        return path / MODEL_FILE
    if path.is_dir():
        raise ModelError(f"{path} holds no {MODEL_FILE}: {_why_no_model(path)}")
    shipped = {file.stem: file for file in sorted(_SHIPPED.glob("*.safetensors"))}
    if str(source) not in shipped:
        raise ModelError(
            f"{source} is not a file, a folder or one of the shipped models: {', '.join(shipped)}"
        )
    return shipped[str(source)]


def _why_no_model(folder: Path) -> str:
    folder = folder if is_in_bucket(folder) else folder.resolve()
    for part in (folder, folder.parent, folder.parent.parent):
        if part.name == _CHECKPOINTS:
            return f"checkpoints serve only to resume a run. Its latest model is in {part.parent}"
    if not (folder / "config.json").is_file():
        return "it is no run's folder"
    checkpoints = folder / _CHECKPOINTS
    if checkpoints.is_dir() and any(x.name.isdigit() for x in checkpoints.iterdir()):
        return "resume the run, which writes it again from the last checkpoint"
    return "no generation has finished there"
