"""Games in which a leader moves first."""
