"""What loading, solving and checking give, as plain data."""
