"""Functions that a run learns from solves, and the level that is made of them."""
