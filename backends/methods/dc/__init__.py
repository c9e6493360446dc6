"""Minarchenko's d.c. local search."""
