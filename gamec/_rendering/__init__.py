"""Results and reports as text, HTML and files."""
