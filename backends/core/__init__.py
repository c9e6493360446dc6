"""The types that methods and certificates share."""
