"""Enclosures of values over boxes."""
