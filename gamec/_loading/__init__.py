"""From a user's files and values to a compiled game that can be solved."""
