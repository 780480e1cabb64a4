from ._shared import Model as Model
from ._shared import ModelError as ModelError
from ._shared import TrainingConfig as TrainingConfig
from ._shared import load_model as load_model
from ._shared import preset as preset
from .games import preset_game as preset_game
from .run import train as train
from .run_folder import RunError as RunError
