"""One mover's problem with the last stage's equilibrium conditions as its constraints: an MPEC."""
