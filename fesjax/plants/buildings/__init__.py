"""The thermal model builder, which `fesjax.buildings` exports."""
