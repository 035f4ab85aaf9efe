"""Finding the modes of a level by optimisation. Its questions go to level 0 unless redirected."""
