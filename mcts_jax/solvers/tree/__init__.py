"""Tree search at every move of a game, as a solver and as an expert."""
