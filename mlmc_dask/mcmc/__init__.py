"""States, proposals, couplings and chains."""
