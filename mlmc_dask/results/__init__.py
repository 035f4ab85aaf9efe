"""What a run found, and its advice and warnings."""
