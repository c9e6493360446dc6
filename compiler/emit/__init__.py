"""Modules that run without gamec."""
