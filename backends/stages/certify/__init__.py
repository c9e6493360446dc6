"""Whether a path is subgame-perfect, and what the result says of it."""
