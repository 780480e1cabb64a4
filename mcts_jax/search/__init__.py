"""The engine: one loop, and a file for each choice that it takes.

Shapes are named throughout: B roots, N nodes a tree, A actions, K most children a node, L leaves in
flight on a tree, M = B·L lanes, D greatest depth, T most moves a game, S slots of `Edges`.
"""
