"""Tree search on Python objects, written from the papers, for `toy_games.Maze`."""

import math

from tests import toy_games as toy


class Node:
    def __init__(self, env, code, depth, initial_value=0.0):
        self.code, self.depth = code, depth
        weights = {action: toy.weight_of(code, action) for action in env.moves(code, depth)}
        self.priors = {action: w / sum(weights.values()) for action, w in weights.items()}
        self.estimate = toy.value_of(code) if weights else 0.0
        self.value = initial_value if weights else 0.0
        self.visits, self.in_flight, self.children, self.returns = 0, 0, {}, []


def max_min(node, q, root):
    low, high = min(q.values()), max(q.values())
    return {a: (v - low) / (high - low) if high > low else 1.0 for a, v in q.items()}


def global_bounds(node, q, root):
    low, high = min(root.returns, default=0), max(root.returns, default=0)
    return {a: (v - low) / (high - low) if high > low else 1.0 for a, v in q.items()}


def unscaled(node, q, root):
    return q


def search(env, code, simulations, *, c, scale, discount=1.0, decay=1.0, leaves=1, loss=0.0):
    """PUCT with Sarsa(λ) backups, and `leaves` descents a round under relative virtual loss."""
    root = Node(env, code, 0)
    root.visits, root.value = 1, root.estimate

    def choose(node):
        children = node.children
        q = dict.fromkeys(node.priors, node.estimate) | {
            action: toy.reward_of(child.code) + discount * child.value
            for action, child in children.items()
            if child.visits
        }
        q = scale(node, q, root)
        total = node.visits + sum(child.in_flight for child in children.values())

        def score(action):
            child = children.get(action)
            visits, in_flight = (child.visits, child.in_flight) if child else (0, 0)
            bonus = c * node.priors[action] * math.sqrt(total) / (1 + visits + in_flight)
            return q[action] - loss * in_flight * abs(q[action]) + bonus

        return max(node.priors, key=score)

    def descend():
        path = [root]
        while path[-1].visits and path[-1].priors:
            node, action = path[-1], choose(path[-1])
            if action not in node.children:
                node.children[action] = Node(env, toy.child_code(node.code, action), node.depth + 1)
            path.append(node.children[action])
            path[-1].in_flight += 1
        return path

    for started in range(0, simulations, leaves):
        for path in [descend() for _ in range(min(leaves, simulations - started))]:
            target = path[-1].estimate
            for node in reversed(path):
                old, node.visits, node.in_flight = node.value, node.visits + 1, 0
                node.value += (target - old) / node.visits
                target = toy.reward_of(node.code) + discount * ((1 - decay) * old + decay * target)
                if node is not root:
                    root.returns.append(target)
    return root
