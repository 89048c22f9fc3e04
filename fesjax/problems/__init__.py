"""What the loop should achieve at rest: programs, games and generalized equations."""
