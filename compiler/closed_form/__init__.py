"""The equilibrium as formulas in the params: backward induction, its conditions and comparative statics."""
