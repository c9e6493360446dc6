"""The search for every equilibrium."""
