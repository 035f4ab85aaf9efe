"""The telescoping sum, its error bars, and what follows from them."""
