"""Chernov's three zero-order algorithms."""
