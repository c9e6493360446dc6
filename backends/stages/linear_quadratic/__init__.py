"""Exact answers and proofs where payoffs are quadratic and constraints affine."""
