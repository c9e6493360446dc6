"""Eremin and Patsko's Fejér processes."""
