"""What all benchmarks share: timing, and one line for each ratio beside its target."""

import time
from collections.abc import Callable


def best_time_s(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several runs, which is the one least disturbed by other programs."""
    times_s = []
    for _ in range(repeats):
        start_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - start_s)
    return min(times_s)


def report(
    name: str, value: float, *, at_least: float | None = None, at_most: float | None = None
) -> bool:
    """Print a measured figure beside its target, and return whether it meets it."""
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    target = " and ".join(
        f"{sign} {bound:g}"
        for sign, bound in ((">=", at_least), ("<=", at_most))
        if bound is not None
    )
    verdict = f"target {target:<12} {'met' if met else 'MISSED'}" if target else ""
    print(f"{name:<64} {value:>12.4g}   {verdict}", flush=True)
    return met
