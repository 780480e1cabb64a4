from .config import TrainingConfig as TrainingConfig
from .loop import train as train
from .model import Model as Model
from .model import ModelError as ModelError
from .model import load_model as load_model
from .presets import preset as preset
from .run_folder import RunError as RunError
