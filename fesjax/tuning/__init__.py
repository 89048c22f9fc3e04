"""Gradient descent on a loop, and the search for its stability boundaries."""
