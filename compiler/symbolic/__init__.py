"""The game as formulas, and their printing."""
