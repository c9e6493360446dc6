"""The prover of convexity."""
