"""Translates each kind of statement and expression of the syntax tree."""
