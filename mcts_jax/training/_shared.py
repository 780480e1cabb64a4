"""The public names of `training` that live in the layers below it."""

from mcts_jax.models.files import load_model as load_model
from mcts_jax.models.model import Model as Model
from mcts_jax.models.model import ModelError as ModelError
from mcts_jax.recipes.flat import TrainingConfig as TrainingConfig
from mcts_jax.recipes.presets import preset as preset
from mcts_jax.solvers.expert import Decision as Decision
