"""HTML for notebooks and the report."""
