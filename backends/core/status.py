"""How a run or a verification ended. The values are those of the result's JSON."""

from enum import StrEnum


class Status(StrEnum):
    EQUILIBRIUM = "equilibrium"
    FEASIBLE = "feasible"  # a solution of a system of constraints
    NOT_CONVERGED = "not_converged"
    NOT_EQUILIBRIUM = "not_equilibrium"
    NO_EQUILIBRIUM = "no_equilibrium"  # proved, for a game in whole numbers
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"

    @property
    def is_answer(self) -> bool:
        return self in (Status.EQUILIBRIUM, Status.FEASIBLE)
