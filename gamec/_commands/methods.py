"""gamec methods"""

from __future__ import annotations

import argparse
import json

from gamec.backends.methods.registry import METHODS, load


def run(arguments: argparse.Namespace) -> int:
    methods = {name: load(name) for name in METHODS}
    if arguments.json:
        listing = {
            name: {
                "summary": method.SUMMARY,
                "max_iter": method.MAX_ITER,
                "options": {
                    key: {"default": option.default, "choices": list(option.choices), "help": option.help}
                    for key, option in method.OPTIONS.items()
                },
            }
            for name, method in methods.items()
        }
        print(json.dumps(listing, indent=2))
        return 0
    for name, method in methods.items():
        print(f"{name}: {method.SUMMARY}")
        for key, option in method.OPTIONS.items():
            default = "(automatic)" if option.default is None else str(option.default).lower()
            choices = f" ({', '.join(option.choices)})" if option.choices else ""
            print(f"    {f'{key}={default}':<24} {option.help}{choices}")
    return 0
