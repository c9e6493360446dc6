"""What can be asked of a compiled game beyond one equilibrium."""
