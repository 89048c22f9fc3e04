"""A wrapper that keeps a linear plant within its limits at all times."""
