from .gomoku import Gomoku as Gomoku
from .nogo import NoGo as NoGo
from .samegame.files import BoardFileError as BoardFileError
from .samegame.files import parse_boards as parse_boards
from .samegame.files import read_boards as read_boards
from .samegame.game import SameGame as SameGame
from .walks import RandomWalk as RandomWalk
from .walks import ShortestWalk as ShortestWalk
