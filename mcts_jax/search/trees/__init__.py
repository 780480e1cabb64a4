"""The arrays of a batch of trees, how they are read and written, and what a rule sees of them."""
