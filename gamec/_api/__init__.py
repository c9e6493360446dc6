"""The public classes: a facade over the packages before it."""
