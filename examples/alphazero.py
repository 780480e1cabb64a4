"""Gumbel AlphaZero for SameGame, from the library's public parts. Several seeds train at once.

A whole run is one pure function of its key, so `jax.vmap` maps it over seeds.
"""

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

import mcts_jax as mj
from mcts_jax import training
from mcts_jax.envs import SameGame
from mcts_jax.networks import AutomaticNetwork

ENV = SameGame(width=6, height=6, colors=3, observation="planes")
GAMES, MOVES, SIMULATIONS = 32, 8, 8  # of one round of self-play
BATCH_SIZE, LEARNING_RATE = 32, 2e-3
TRACE_DECAY, W_UNDER, VALUE_SCALE = 0.8, 2.0, 500.0


def new_network(key: PRNGKeyArray) -> AutomaticNetwork:
    observation = ENV.observe(ENV.init(key))
    return AutomaticNetwork(
        observation, ENV.num_actions, channels=16, value_scale=VALUE_SCALE, rngs=nnx.Rngs(key)
    )


def train(key: PRNGKeyArray, rounds: int) -> Float[Array, " rounds"]:
    """Trains from nothing, and returns the mean score of the games that end in each round."""
    network_key, deal_key, key = jax.random.split(key, 3)
    structure, weights, constants = nnx.split(new_network(network_key), nnx.Param, ...)
    optimizer = optax.adam(LEARNING_RATE)

    def network_of(weights: nnx.State) -> AutomaticNetwork:
        return nnx.merge(structure, weights, constants, copy=True)

    def loss(weights: nnx.State, batch: tuple) -> Float[Array, ""]:
        states, policy, returns = batch
        logits, values = network_of(weights)(jax.vmap(ENV.observe)(states))
        of_policy = training.policy_loss(ENV, states, logits, policy)
        of_value = training.value_loss(values, returns, w_under=W_UNDER) / VALUE_SCALE**2
        return (of_policy + of_value).mean()

    def learn(learner: tuple, batch: tuple) -> tuple[tuple, None]:
        weights, optimizer_state = learner
        updates, optimizer_state = optimizer.update(jax.grad(loss)(weights, batch), optimizer_state)
        return (optax.apply_updates(weights, updates), optimizer_state), None

    def play_and_learn(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, Float[Array, ""]]:
        learner, games = carry
        play_key, shuffle_key = jax.random.split(key)
        search = mj.algorithms.gumbel(network_of(learner[0]), max_considered=4)
        games, moves = mj.play_moves(
            ENV, games, play_key, search, num_simulations=SIMULATIONS, num_moves=MOVES
        )
        returns = training.lambda_returns(moves.reward, moves.discount, moves.value, TRACE_DECAY)

        order = jax.random.permutation(shuffle_key, GAMES * MOVES).reshape(-1, BATCH_SIZE)
        samples = (moves.states, moves.policy, returns)
        batches = jax.tree.map(lambda x: x[order // MOVES, order % MOVES], samples)
        learner, _ = jax.lax.scan(learn, learner, batches)
        return (learner, games), moves.score.mean(where=moves.is_last)

    games = mj.start_games(ENV, mj.initial_states(ENV, deal_key, GAMES))
    start = ((weights, optimizer.init(weights)), games)
    return jax.lax.scan(play_and_learn, start, jax.random.split(key, rounds))[1]


def main(seeds: int = 2, rounds: int = 200) -> Float[Array, "seeds 4"]:
    """Prints and returns each seed's mean score in each quarter of its run."""
    keys = jax.random.split(jax.random.key(0), seeds)
    scores = jax.jit(jax.vmap(lambda key: train(key, rounds)))(keys)
    by_quarter = jnp.nanmean(scores.reshape(seeds, 4, -1), axis=2)
    for seed, means in enumerate(by_quarter):
        print(f"seed {seed}:", " → ".join(f"{mean:.0f}" for mean in means))
    return by_quarter


if __name__ == "__main__":
    main()
