"""Optimisation from values alone."""
