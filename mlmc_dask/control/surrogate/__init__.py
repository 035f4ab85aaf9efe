"""How a run learns level 0 from the level above it. `stages/learn_level.py` drives it."""
