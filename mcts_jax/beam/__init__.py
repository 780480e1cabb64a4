"""Beam search: every move deepens the W most promising positions of each board.

Shapes: B boards, W the greatest width, P = W·B slots, K children kept of each, T most moves. Slots
are ordered by rank and then by board, so that a narrower beam is a prefix of a wider one.
"""
