"""Small dense convex quadratic programs, solved exactly and checked."""
