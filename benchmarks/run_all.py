"""Run each benchmark in its own process. The exit status says whether all met their targets."""

import subprocess
import sys
from pathlib import Path


def main() -> int:
    missed = []
    for script in sorted(Path(__file__).parent.glob("bench_*.py")):
        print(f"\n{script.stem}", flush=True)
        if subprocess.run([sys.executable, script], check=False).returncode:
            missed.append(script.stem)
    print(f"\nMissed a target or failed: {', '.join(missed)}" if missed else "\nAll targets met.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
