"""Seeded random games in odd units, judged by brute force. Only `trial` and `selfcheck` import gamec."""
