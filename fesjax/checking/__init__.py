"""A loop's answers, computed again by other means."""
