"""The integrators, which `fesjax.integrators` exports."""
