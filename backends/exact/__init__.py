"""Polyhedra and enumeration in rational arithmetic."""
