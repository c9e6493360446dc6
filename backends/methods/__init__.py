"""The methods: one module or package for each paper."""
