from .animation import animate_solution as animate_solution
from .boards import board_text as board_text
from .boards import plot_board as plot_board
from .boards import plot_heat_map as plot_heat_map
from .curves import plot_learning_curve as plot_learning_curve
from .curves import plot_score_against_time as plot_score_against_time
from .tree import plot_tree as plot_tree
