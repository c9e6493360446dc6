"""Records as text, CSV and HTML."""
