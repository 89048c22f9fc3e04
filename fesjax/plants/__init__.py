"""Plants and their steady states."""
