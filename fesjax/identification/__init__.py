"""From a recorded log to a linear plant."""
