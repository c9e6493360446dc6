"""A mover's best move by trials, with the later stages solved again after each."""
