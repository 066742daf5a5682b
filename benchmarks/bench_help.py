"""How long `minflux --help` takes, in seconds and against importing bluesky."""

import subprocess
import sys

from _harness import best_time_s, report


def python_s(*words: str) -> float:
    return best_time_s(
        lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True), 5
    )


def main() -> bool:
    help_s = python_s("-m", "minflux_ophyd.app", "--help")
    report("minflux --help / import bluesky", help_s / python_s("-c", "import bluesky"))
    return report("minflux --help, s", help_s, at_most=0.5)


if __name__ == "__main__":
    sys.exit(not main())
