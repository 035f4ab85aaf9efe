"""Ways to look at a run. They read its findings, which know nothing of them."""
