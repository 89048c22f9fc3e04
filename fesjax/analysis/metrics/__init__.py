"""The metrics, which `fesjax.metrics` exports."""
