"""Puts one seeded game to gamec, through its public interface, and has the judge rule on the answers."""

import time
from dataclasses import dataclass, field

import gamec
from trust.families import Case, draw_case
from trust.judge import objection

TIME_LIMIT = 30.0


@dataclass
class Verdict:
    family: str
    seed: int
    known: bool  # the judge found an equilibrium
    solved: bool = False  # gamec gave an equilibrium, and the judge agrees
    proved: bool = False  # solved, with the certificate `proved`
    wrong: str | None = None  # a false claim by `solve`
    missed: str | None = None  # no answer although the judge knows one, or an exception
    verify_errors: list[str] = field(default_factory=list)
    seconds: float = 0.0  # CPU time of loading and solving

    @property
    def problems(self) -> list[str]:
        return [problem for problem in (self.wrong, self.missed, *self.verify_errors) if problem]


def trial(family: str, seed: int, time_limit: float = TIME_LIMIT) -> Verdict:
    """All is well if the verdict's `problems` is empty."""
    case = draw_case(family, seed)
    verdict = Verdict(family, seed, known=case.equilibrium is not None)
    try_solve(case, verdict, time_limit)
    try_verify(case, verdict)
    return verdict


def try_solve(case: Case, verdict: Verdict, time_limit: float) -> None:
    loads, began = gamec.loads, time.process_time()
    try:
        result = loads(case.game.text).solve(time_limit=time_limit)
    except Exception as error:  # one crash must not end a long run
        verdict.missed = f"missed: solve raised {error!r}"
        return
    finally:
        verdict.seconds = time.process_time() - began
    if result.status == "equilibrium":
        reason = objection(case.game, case.game.natural(result.variables))
        verdict.wrong = reason and f"wrong ({result.certificate}): {reason}"
        verdict.solved = reason is None
        verdict.proved = verdict.solved and result.certificate == "proved"
    elif result.status in ("infeasible", "unbounded"):  # no game here is either
        verdict.wrong = f"wrong: called {result.status}"
    elif verdict.known:
        verdict.missed = f"missed: {result.status}"


def try_verify(case: Case, verdict: Verdict) -> None:
    for name, x, is_true in (("equilibrium", case.equilibrium, True), ("false point", case.false_point, False)):
        if x is None:
            continue
        try:
            result = gamec.loads(case.game.text).verify(case.game.written(x))
        except Exception as error:
            verdict.verify_errors.append(f"verify raised {error!r} at the judge's {name}")
            continue
        if (result.status == "equilibrium") != is_true:
            answer = "refused" if is_true else f"passed ({result.certificate})"
            verdict.verify_errors.append(f"verify {answer} the judge's {name}")
