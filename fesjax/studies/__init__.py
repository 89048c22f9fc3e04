"""What sweeps and tuning share: a family of loops, and what is computed for each."""
