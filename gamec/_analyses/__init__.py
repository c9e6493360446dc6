"""Best responses, sensitivities and comparisons of methods."""
