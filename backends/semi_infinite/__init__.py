"""The search for the worst indices of continuum and countable constraints."""
