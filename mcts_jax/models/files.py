"""Reads the one safetensors file that holds and describes a model."""

import contextlib
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import safetensors
from flax import nnx

from mcts_jax._base.arrays import checksum
from mcts_jax._base.files import as_path, is_in_bucket
from mcts_jax.models import agent as agents
from mcts_jax.models import observations
from mcts_jax.models.agent import MakeNetwork
from mcts_jax.models.model import FORMAT, METADATA_KEY, Model, ModelError
from mcts_jax.recipes.flat import TrainingConfig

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
            such as "samegame-15x15". A path may start with gs://.
        network: for a model of your own Flax module, the `network` that it was trained with.
        small_network: likewise, for its second network.

    Returns:
        The model.

    Raises:
        ModelError: if the file is missing, damaged, or does not fit the network.
    """
    path = _find(source)
    try:
        with _on_disk(path) as local, safetensors.safe_open(local, "numpy") as file:
            about = json.loads((file.metadata() or {})[METADATA_KEY])
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if about["format"] > FORMAT:
            raise ModelError(f"{path} has format {about['format']}, which needs a newer mcts_jax")
        if about["checksum"] != checksum(weights):
            raise ModelError(f"{path} is damaged: its weights do not match their checksum")
        if about["custom_network"] and network is None and small_network is None:
            raise ModelError(
                f"{path} holds a custom network: name its class, by --network MODULE:CLASS or by "
                "the argument `network` of load_model"
            )
        config = TrainingConfig(**about["training"])
        one_array = ((), about["observation_shape"], "float32")  # as format 1 has it
        parts = observations.from_json(about.get("observation_parts", [one_array]))
        listed = about.get("auxiliary_shape")
        auxiliary_shape = None if listed is None else tuple(listed)
        make = agents.agent_maker(
            config.recipe(),
            observations.rebuilt(parts),
            about["num_actions"],
            network,
            small_network,
            auxiliary_shape=auxiliary_shape,
        )
        abstract_agent = nnx.eval_shape(lambda: make(jax.random.key(0)))
        weights = agents.with_keys_like(abstract_agent, weights)
        if not agents.same_shapes(jax.eval_shape(agents.weights_of, abstract_agent), weights):
            raise ModelError(f"the weights in {path} do not fit the network")
        agent = agents.with_weights(abstract_agent, jax.device_put(weights))
        scale = float(about.get("learnt_scale", 1.0))
        model = Model(
            network=agents.with_scale(agent.network, scale, is_own=network is not None),
            small_network=agents.with_scale(agent.small, scale, is_own=small_network is not None),
            _learnt_scale=scale,
            config=config,
            game=about["game"],
            generation=about["generation"],
            _observation=parts,
            _num_actions=about["num_actions"],
            _auxiliary_shape=auxiliary_shape,
            _is_custom=about["custom_network"],
            _stored_play=(config, json.dumps(about["play"])) if "play" in about else None,
        )
        model._playing()  # which refuses a search that it does not know
        return model
    except ModelError:
        raise
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ModelError(f"{path} is cut short, or is not a model of mcts_jax: {error}") from error


@contextlib.contextmanager
def _on_disk(path: Path) -> Iterator[Path]:
    if not is_in_bucket(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, MODEL_FILE)).write_bytes(path.read_bytes())
        yield copy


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
