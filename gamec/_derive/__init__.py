"""`derive`: the formulas, checked against the numeric solvers and written out."""
