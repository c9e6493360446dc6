"""Derives, checks and writes out. A formula that fails a check at the values in hand is never returned."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from gamec._derive import samples
from gamec._derive.writing import write, write_failure, write_statics, write_values
from gamec._loading.compiled import CompiledGame
from gamec._loading.params import param_table
from gamec._loading.unvalued import UnvaluedGame
from gamec._records.derivation import DerivationRecord
from gamec._records.result import ResultRecord
from gamec.compiler.closed_form.atoms import NoClosedForm
from gamec.compiler.closed_form.solution import ClosedForm, Failure, closed_form, obstacle
from gamec.compiler.closed_form.writing import Writer
from gamec.grammar.deadline import ADVICE, OutOfTime
from gamec.grammar.errors import GameError

_STAND_INS = 4  # sets of values that are solved, in search of an interior equilibrium


def derive(game: CompiledGame | UnvaluedGame, numeric: Sequence[str]) -> DerivationRecord:
    """The caller sets the time limit."""
    example = game.example if isinstance(game, UnvaluedGame) else game
    for name in numeric:
        if name != param_table(example, name).name:
            raise GameError(f"numeric takes whole params: '{param_table(example, name).name}', not '{name}'")
    if isinstance(game, UnvaluedGame) and (lacking := [name for name in numeric if name in game.names]):
        raise game.refusal(lacking, ", so it cannot be numeric")
    record = DerivationRecord(example.problem.model.title, "")
    try:
        _fill(record, game, numeric)
    except Failure as failure:
        record.message = f"No closed form: {failure.reason}."
        with suppress(OutOfTime):
            write_failure(record, failure)
    except OutOfTime as stop:
        return _cut_short(record, f"{stop}. {ADVICE}, or give some params their values with --numeric")
    except NoClosedForm as stop:
        return _cut_short(record, stop.reason)
    except RecursionError:
        return _cut_short(record, "its definitions nest too deeply to be written out")
    return record


def _cut_short(record: DerivationRecord, reason: str) -> DerivationRecord:
    """Only the comparative statics come after the certificate."""
    if not record.certificate:
        return DerivationRecord(record.title, f"No closed form: {reason}.")
    record.warnings.append(f"Some derivatives are missing: {reason}.")
    return record


def _fill(record: DerivationRecord, game: CompiledGame | UnvaluedGame, numeric: Sequence[str]) -> None:
    base, known, form = _formulas(game, numeric)
    checks = [samples.check(base, form, known)]
    if not checks[0].fault or not checks[0].is_decided:
        checks += [samples.check(sample, form) for sample in samples.samples(base, form)]
    passed, failed = sum(not check.fault for check in checks), [c for c in checks if c.fault and c.is_decided]
    if failed and (form.is_proved or checks[0].fault):
        record.message = f"No closed form: the first-order conditions have a solution, but it fails{_where(failed[0])}"
        return
    if not passed and not form.is_proved:
        record.message = f"No closed form: the solution is only local, and could not be certified{_where(checks[0])}"
        return
    write(record, form, writer := Writer(form.game, form.algebra.point), numeric)
    if failed:  # conditions that are known to admit a failure would be false
        write_values(record, form, writer, samples.point_of(base))
        record.warnings.append(
            f"The conditions keep the params at their values, since the formulas fail{_where(failed[0])}"
        )
        passed = 1
    sets = f"{passed} set{'s' * (passed != 1)} of values"
    if form.is_proved:
        record.message = "These formulas are an equilibrium wherever the conditions hold."
        record.message += f" The numeric solver confirmed them at {sets}." * bool(passed)
    else:
        record.message = "The conditions are local: they rule out a gain from any small move, but not from a large one."
        record.message += f" The formulas were certified as an equilibrium at {sets}."
    record.certificate = "proved" if form.is_proved else "numeric"
    write_statics(record, form, writer)


def _where(check: samples.Check) -> str:
    return f"{f' at {check.at}' * bool(check.at)}. {check.fault}."


def _formulas(
    game: CompiledGame | UnvaluedGame, numeric: Sequence[str]
) -> tuple[CompiledGame, ResultRecord | None, ClosedForm]:
    """With the game at values that meet their conditions, and its numeric solution if that is known."""
    if isinstance(game, CompiledGame):
        problem = game.with_symbolic_sizes()
        known = samples.solved(game) if not obstacle(problem) else None
        return game, known, closed_form(problem, samples.point_of(game, known), numeric, ())
    failures = []
    for example, known in chain([(game.example, None)], _solved_stand_ins(game)):
        try:
            form = closed_form(example.with_symbolic_sizes(), samples.point_of(example, known), numeric, game.names)
            with suppress(GameError):  # other stand-ins may break an assumption that is no inequality
                return (example if known else samples.at_point(example, form, form.algebra.point)), known, form
        except Failure as failure:
            failures.append(failure)
    raise failures[-1] if failures else game.refusal(why=", and none was found that meets the conditions")


def _solved_stand_ins(game: UnvaluedGame) -> Iterator[tuple[CompiledGame, ResultRecord]]:
    """The one whose equilibrium has the fewest variables at a bound."""
    best: tuple[int, CompiledGame, ResultRecord] | None = None
    for seed in range(0 if obstacle(game.example.problem) else _STAND_INS):
        example = game.stand_in(seed) if seed else game.example
        if result := samples.solved(example):
            x, problem = result.point.x, example.problem
            held = int(np.sum((x == problem.lower) | (x == problem.upper)))
            best = best if best and best[0] <= held else (held, example, result)
            if not held:
                break
    yield from [best[1:]] if best else []
