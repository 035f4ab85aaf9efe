"""What is sampled: densities, inverse problems and their priors."""
