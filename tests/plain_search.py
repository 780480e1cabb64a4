"""Tree search on Python objects, written from the papers, for `toy_games.Maze`."""

import math
from types import SimpleNamespace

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


def sarsa_uct_goes_right(size, episodes, decay, is_local, random):
    """Vodopivec's Sarsa-UCT(λ) on the shortest walk: whether its greedy first move is right."""

    def new_node():
        return SimpleNamespace(value=0.0, visits=0, children={}, seen=[math.inf, -math.inf])

    def widen(bounds, value):
        bounds[:] = min(bounds[0], value), max(bounds[1], value)

    def score(node, child):
        low, high = node.seen if is_local and node.seen[0] < node.seen[1] else everywhere
        total = sum(each.visits for each in node.children.values())
        q = (child.value - low) / (high - low) if low < high else child.value
        return q + math.sqrt(2 * math.log(total) / child.visits), random.random()

    root, everywhere = new_node(), [math.inf, -math.inf]
    for _ in range(episodes):
        position, node, steps = size // 2, root, []
        while 0 < position < size - 1:
            action, parent, node = random.randrange(2), node, None
            if parent and (parent is root or parent.visits):
                untried = [a for a in (action, 1 - action) if a not in parent.children]
                options = untried or [max((0, 1), key=lambda a: score(parent, parent.children[a]))]
                action = options[0]
                node = parent.children.setdefault(action, new_node())
            position += 2 * action - 1
            steps.append((parent, node, -(position < size - 1)))
        errors = next_value = 0
        for parent, node, reward in reversed(steps):
            value = node.value if node else 0
            errors, next_value = decay * errors + reward + next_value - value, value
            if node:
                node.visits += 1
                node.value += errors / node.visits
                widen(parent.seen, node.value)
                widen(everywhere, value + errors)
    return root.children[1].value > root.children[0].value
