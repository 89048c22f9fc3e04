"""One point's JAX function as one function of machine code. Nothing here knows about control."""
