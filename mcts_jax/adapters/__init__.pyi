from .jumanji import JumanjiGame as JumanjiGame
from .learned_game import LearnedGame as LearnedGame
from .mctx_model import as_mctx_model as as_mctx_model
from .pgx import PgxGame as PgxGame
from .sampled_game import SampledGame as SampledGame
