"""The array graph, its values and its derivatives."""
