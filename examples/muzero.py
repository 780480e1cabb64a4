"""Sampled MuZero, from the library's public parts. It learns to push a puck to the origin.

The agent never sees the rules. It learns a model of them, and plans in that over sampled forces.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

import mcts_jax as mj
from mcts_jax import mctx, training
from mcts_jax.adapters import LearnedGame, SampledGame

GAMES, MOVES, SAMPLES, SIMULATIONS = 32, 24, 6, 12  # of one round of self-play
UNROLL, BATCH_SIZE, UPDATES, UNITS = 3, 64, 32, 32
DISCOUNT, TRACE_DECAY, LEAST_SPREAD = 0.9, 0.7, 0.15


def push(puck: Float[Array, "B 2"], force: Float[Array, " B"]) -> tuple[Array, Array]:
    """The real game. A puck is its place and its speed, and it pays for its distance."""
    speed = 0.9 * puck[:, 1] + 0.15 * jnp.tanh(force)
    place = jnp.clip(puck[:, 0] + speed, -2, 2)
    return jnp.stack([place, speed], axis=1), -jnp.abs(place)


class Model(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        def layers(inputs: int, outputs: int) -> nnx.Sequential:
            first = nnx.Linear(inputs, UNITS, rngs=rngs)
            return nnx.Sequential(first, nnx.relu, nnx.Linear(UNITS, outputs, rngs=rngs))

        self.represent, self.dynamics = layers(2, UNITS), layers(UNITS + 1, UNITS + 1)
        self.heads = layers(UNITS, 3)

    def predict(self, hidden: Float[Array, "B U"]) -> dict[str, Array]:
        """The mean and the spread of a normal policy take the place of logits."""
        mean, spread, value = self.heads(hidden).T
        policy = jnp.stack([2 * jnp.tanh(mean), LEAST_SPREAD + nnx.sigmoid(spread)], axis=1)
        return {"prior_logits": policy, "value": value}

    def imagine(self, key: PRNGKeyArray, force: Float[Array, " B"], hidden: Array) -> tuple:
        change = self.dynamics(jnp.column_stack([hidden, jnp.tanh(force)]))
        hidden, reward = hidden + change[:, 1:], change[:, 0]
        edge = {"reward": reward, "discount": jnp.full_like(reward, DISCOUNT)}
        return mctx.RecurrentFnOutput(**edge, **self.predict(hidden)), hidden


class Move(NamedTuple):
    puck: Array
    force: Array
    reward: Array
    samples: Array  # the forces that were searched
    policy: Array  # on those
    value: Array


def sample(state: LearnedGame.State, key: PRNGKeyArray) -> Float[Array, ""]:
    mean, spread = state.logits
    return mean + spread * jax.random.normal(key)


def self_play(model: Model, key: PRNGKeyArray) -> Move:
    """[GAMES MOVES ...] what happened, and what the searches made of it."""

    def move(puck: Array, key: PRNGKeyArray) -> tuple[Array, Move]:
        sample_key, search_key = jax.random.split(key)
        hidden = model.represent(puck)
        root = mctx.RootFnOutput(embedding=hidden, **model.predict(hidden))
        learned = LearnedGame(model, root, Model.imagine, max_steps=UNROLL)
        game = SampledGame(learned, sample, num_actions=SAMPLES)
        states = game.states_of(learned.states, sample_key)
        search = mj.algorithms.gumbel(game.network(lambda state: state.value))
        found = mj.run_search(game, states, search_key, search, num_simulations=SIMULATIONS)
        force = states.actions[jnp.arange(GAMES), found.action]
        after, reward = push(puck, force)
        return after, Move(puck, force, reward, states.actions, found.policy, found.best_q)

    deal_key, key = jax.random.split(key)
    pucks = jax.random.uniform(deal_key, (GAMES, 2), minval=-1) * jnp.array([2, 0.3])
    _, moves = jax.lax.scan(move, pucks, jax.random.split(key, MOVES))
    return jax.tree.map(lambda x: x.swapaxes(0, 1), moves)


def loss(model: Model, moves: Move) -> Float[Array, ""]:
    """Unrolls the model along [UNROLL + 1, B ...] real moves."""
    hidden, total = model.represent(moves.puck[0]), jnp.zeros(())
    for step in range(UNROLL + 1):
        policy, value = model.predict(hidden).values()
        log_policy = jax.scipy.stats.norm.logpdf(moves.samples[step], policy[:, :1], policy[:, 1:])
        output, hidden = model.imagine(None, moves.force[step], hidden)
        total -= (moves.policy[step] * log_policy).sum(1).mean()
        total += training.value_loss(value, moves.value[step]).mean()
        total += 10 * jnp.square(output.reward - moves.reward[step]).mean()
    return total


def train(key: PRNGKeyArray, rounds: int) -> Float[Array, " rounds"]:
    """Trains from nothing, and returns the mean score of each round's games."""
    optimizer = optax.chain(optax.clip_by_global_norm(5.0), optax.adam(3e-3))
    structure, weights = nnx.split(Model(nnx.Rngs(key)))

    def learn(learner: tuple, batch: Move) -> tuple[tuple, None]:
        weights, optimizer_state = learner
        gradients = jax.grad(lambda x: loss(nnx.merge(structure, x), batch))(weights)
        updates, optimizer_state = optimizer.update(gradients, optimizer_state)
        return (optax.apply_updates(weights, updates), optimizer_state), None

    def play_and_learn(learner: tuple, key: PRNGKeyArray) -> tuple[tuple, Float[Array, ""]]:
        play_key, game_key, start_key = jax.random.split(key, 3)
        moves = self_play(nnx.merge(structure, learner[0]), play_key)
        discounts = jnp.full_like(moves.reward, DISCOUNT)
        returns = training.lambda_returns(moves.reward, discounts, moves.value, TRACE_DECAY)
        game = jax.random.randint(game_key, (UPDATES, 1, BATCH_SIZE), 0, GAMES)
        start = jax.random.randint(start_key, game.shape, 0, MOVES - UNROLL)
        step = start + jnp.arange(UNROLL + 1)[None, :, None]
        batches = jax.tree.map(lambda x: x[game, step], moves._replace(value=returns))
        return jax.lax.scan(learn, learner, batches)[0], moves.reward.sum(1).mean()

    start = (weights, optimizer.init(weights))
    return jax.lax.scan(play_and_learn, start, jax.random.split(key, rounds))[1]


def main(rounds: int = 60) -> Float[Array, " rounds"]:
    scores = jax.jit(train, static_argnums=1)(jax.random.key(0), rounds)
    print("mean score:", " → ".join(f"{x:.1f}" for x in scores[:: rounds // 6]))
    return scores


if __name__ == "__main__":
    main()
