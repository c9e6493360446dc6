"""Translation of subproblems to CVXPY."""
