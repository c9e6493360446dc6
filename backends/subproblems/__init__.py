"""Projections, proximal steps and convex best responses."""
