"""What each of JAX's primitives does to arrays of scalars. `table.py` says how to add one."""
