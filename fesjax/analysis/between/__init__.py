"""The run between its samples, for `metrics.Continuous`."""
