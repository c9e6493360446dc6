"""Games in stages: leaders, subgame perfection and feedback."""
