"""Solvers of mixed complementarity problems, and their linear algebra."""
