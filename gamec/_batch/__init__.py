"""Sweeps and multistarts, on one machine or a cluster."""
