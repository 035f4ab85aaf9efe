"""How likely the data are, given a model's predictions."""
