"""Reads params and sets from CSV files, workbooks, arrays and Python values."""
