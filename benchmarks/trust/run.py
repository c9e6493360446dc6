"""Solves and verifies seeded random games in odd units, and has brute force judge each answer.

Prints a line for each game that went wrong, then a table. Exits with 1 if there is such a line.
"""

import argparse
import json
import statistics
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parent.parent)

from trust.families import FAMILIES, draw_case  # noqa: E402
from trust.trial import TIME_LIMIT, Verdict, trial  # noqa: E402

COUNTS = ("known", "solved", "proved", "wrong", "missed", "verify_errors")
HEADINGS = [
    "family",
    "games",
    "judge knows one",
    "solved",
    "proved",
    "wrong",
    "missed",
    "verify errors",
    "median CPU s",
    "max CPU s",
]


def game_name(text: str) -> tuple[str, int]:
    family, _, seed = text.partition(":")
    if family not in FAMILIES or not seed.isdecimal():
        raise argparse.ArgumentTypeError(f"expected FAMILY:SEED, with a family among {', '.join(FAMILIES)}")
    return family, int(seed)


def show(family: str, seed: int) -> None:
    """The judge's points are comments, so that the output is a .game file."""
    case = draw_case(family, seed)
    print(case.game.text, end="")
    for name, x in (("equilibrium", case.equilibrium), ("false point", case.false_point)):
        print(f"# {name}: {'none found' if x is None else json.dumps(case.game.written(x))}")


def trials(games: list[tuple[str, int]], jobs: int, time_limit: float) -> Iterator[Verdict]:
    run, columns = partial(trial, time_limit=time_limit), zip(*games, strict=True)
    if jobs == 1:
        yield from map(run, *columns)
    else:
        with ProcessPoolExecutor(jobs) as pool:
            yield from pool.map(run, *columns)


def table(verdicts: list[Verdict]) -> str:
    groups = {family: [verdict for verdict in verdicts if verdict.family == family] for family in FAMILIES}
    rows = [HEADINGS, ["---"] + ["---:"] * (len(HEADINGS) - 1)]
    for name, group in (groups | {"all": verdicts}).items():
        if group:
            counts = [str(sum(bool(getattr(verdict, count)) for verdict in group)) for count in COUNTS]
            seconds = [verdict.seconds for verdict in group]
            rows.append([name, str(len(group)), *counts, f"{statistics.median(seconds):.2f}", f"{max(seconds):.2f}"])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=400, help="in all, dealt to the families in turn")
    parser.add_argument("--family", choices=FAMILIES, help="only this family")
    parser.add_argument("--seed", type=int, default=0, help="the first seed of each family")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--time-limit", type=float, default=TIME_LIMIT, help="seconds for each solve")
    parser.add_argument("--show", type=game_name, metavar="FAMILY:SEED", help="print a game and the judge's points")
    args = parser.parse_args()
    if min(args.games, args.jobs, args.time_limit) <= 0 or args.seed < 0:
        parser.error("--games, --jobs and --time-limit must be positive, and --seed not negative")
    if args.show:
        show(*args.show)
        return 0
    families = [args.family] if args.family else list(FAMILIES)
    games = [(families[k % len(families)], args.seed + k // len(families)) for k in range(args.games)]
    verdicts = []
    for verdict in trials(games, args.jobs, args.time_limit):
        verdicts.append(verdict)
        if verdict.problems:
            print(
                f"{verdict.family}:{verdict.seed}  {'; '.join(verdict.problems)}  {verdict.seconds:.2f} s", flush=True
            )
    print(f"\n{table(verdicts)}")
    return int(any(verdict.problems for verdict in verdicts))


if __name__ == "__main__":
    sys.exit(main())
