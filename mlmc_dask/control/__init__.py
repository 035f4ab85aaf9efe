"""What a run does next: its settings, its stages, and the goals that end it."""
