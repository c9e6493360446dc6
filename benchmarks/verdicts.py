"""Runs a judge over seeded games of several kinds, and prints its verdicts."""

import sys
from collections import Counter

import numpy as np


def tally(judge, kinds, usual_count):
    """`judge(seed, *arguments)` gives a verdict and the solver's seconds. The exit code is 1 if an answer is wrong."""
    count, is_wrong = int(sys.argv[1]) if len(sys.argv) > 1 else usual_count, False
    for name, arguments in kinds.items():
        verdicts, seconds = zip(*(judge(seed, *arguments) for seed in range(count)), strict=True)
        bad = [seed for seed, verdict in enumerate(verdicts) if verdict in ("wrong", "missed")]
        times = f"median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s"
        print(f"{name}: {dict(Counter(verdicts))}, {times}", *bad, flush=True)
        is_wrong |= "wrong" in verdicts
    sys.exit(int(is_wrong))
