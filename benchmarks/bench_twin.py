"""The twin's speed at 8 kHz, through the plan and into the catalog, against real time."""

import sys
import tempfile
import time

from _harness import report

import plans
from minflux_ophyd.app import open_session


def speed(folder: str, duration_s: float) -> float:
    # Dyes that never bleach keep the twin busy for the whole time.
    with open_session(folder, seed=0, sample_settings={"bleach_photons": 1e12}) as session:
        plan = plans.origami_imaging(session.microscope, duration_s=duration_s, events=10**6)
        start_s = time.perf_counter()
        session.RE(plan)
        return session.virtual.now_s() / (time.perf_counter() - start_s)


def main() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        speed(folder, 10.0)  # compiles
        ratio = speed(folder, 600.0)
    return report("origami imaging, simulated and stored / real time", ratio, at_least=50)


if __name__ == "__main__":
    sys.exit(not main())
