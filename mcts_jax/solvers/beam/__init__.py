"""Beam search: every game is played a move deeper at once, and only the best positions go on.

Arrays have P *slots*, one for each position. With B boards, slot p holds the position of rank
p // B on board p % B.
"""
