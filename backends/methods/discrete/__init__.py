"""`auto` for whole numbers and jumps."""
