"""What the first-order methods share."""
