"""What a game must offer, and how the library calls it."""

from mcts_jax.environment.protocol import Environment as Environment
from mcts_jax.environment.protocol import State as State
from mcts_jax.environment.protocol import States as States
from mcts_jax.environment.protocol import has_goals as has_goals
from mcts_jax.environment.protocol import has_solutions as has_solutions
from mcts_jax.environment.protocol import has_two_players as has_two_players
from mcts_jax.environment.protocol import is_stochastic as is_stochastic
from mcts_jax.environment.protocol import max_legal_actions as max_legal_actions
from mcts_jax.environment.protocol import member as member
from mcts_jax.environment.protocol import optional as optional
from mcts_jax.environment.protocol import require_solutions as require_solutions
