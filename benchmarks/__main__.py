"""Run the benchmarks, or those named, and print a Markdown table: ``python -m benchmarks``."""

import importlib
import sys

from benchmarks.harness import Comparison

# The first four start processes whose peak memory would include that of the others.
BENCHMARKS = (
    "scale",
    "survey",
    "methods",
    "bands",
    "matrix",
    "solvers",
    "transport",
    "imaging",
    "monitoring",
    "startup",
    "limits",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"no benchmark is called {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}")
    print("| work | slatscope | peer | peer's | ratio | goal | note |\n" + "|---" * 7 + "|")
    for name in names or BENCHMARKS:
        for comparison in importlib.import_module(f"benchmarks.{name}").measure():
            print(_row(comparison), flush=True)


def _row(each: Comparison) -> str:
    ours, theirs = (_amount(value, each.unit) for value in (each.ours, each.theirs))
    goal = (
        "" if each.goal is None else f"{each.goal:g}{'' if each.ratio >= each.goal else ', missed'}"
    )
    cells = each.work, ours, each.peer, theirs, f"{each.ratio:.3g}", goal, each.note
    return f"| {' | '.join(cells)} |"


def _amount(value: float, unit: str) -> str:
    return f"{1000 * value:.3g} ms" if unit == "s" and value < 1 else f"{value:.3g} {unit}"


if __name__ == "__main__":
    main(sys.argv[1:])
