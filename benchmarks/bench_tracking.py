"""The paper's 1,535 tracks, simulated, stored and analysed, against a tenth as many.

Each size runs in a process of its own, so that its peak memory is its own. This writes 0.6 GB to
the temporary folder.
"""

import subprocess
import sys
import tempfile
import time

import psutil
from _harness import report

TRACKS = 1535


def measure(tracks: int) -> None:
    import plans
    from minflux_ophyd.app import open_session

    with tempfile.TemporaryDirectory() as folder, open_session(folder, sample="ecoli", seed=0) as s:
        s.run(plans.tracking(s.microscope, tracks=2))  # loads or compiles the kernels
        start_s = time.perf_counter()
        outcome = s.run(plans.tracking(s.microscope, tracks=tracks))
        print(time.perf_counter() - start_s, outcome.results["tracks"])


def in_own_process(tracks: int) -> tuple[float, float, float, float]:
    """Seconds for the run and for the whole process, the peak MB, and the tracks fitted."""
    start_s, peak_bytes = time.perf_counter(), 0
    child = psutil.Popen([sys.executable, __file__, str(tracks)], stdout=subprocess.PIPE)
    while child.poll() is None:
        try:
            # On Windows a virtual environment's python starts the real one as its child.
            family = [child, *child.children()]
            peak_bytes = max(peak_bytes, *(member.memory_info().rss for member in family))
        except psutil.NoSuchProcess:
            pass
        time.sleep(0.1)
    process_s = time.perf_counter() - start_s
    run_s, fitted = map(float, child.communicate()[0].split())
    return run_s, process_s, peak_bytes / 1e6, fitted


if len(sys.argv) > 1:
    measure(int(sys.argv[1]))
    sys.exit()

in_own_process(2)  # compiling takes time and memory, once after installing
few_s, _, few_mb, _ = in_own_process(TRACKS // 10)
many_s, process_s, many_mb, fitted = in_own_process(TRACKS)
met = [
    report("Tracking: tracks with a D, of 1,535", fitted, at_least=0.95 * TRACKS),
    report("Tracking: 1,535 tracks, s, with start-up", process_s, at_most=60),
    report("Tracking: time for 10 times the tracks, without start-up", many_s / few_s, at_most=12),
    report("Tracking: peak memory, MB", many_mb),
    report("Tracking: peak memory for 10 times the tracks", many_mb / few_mb, at_most=1.5),
]
sys.exit(not all(met))
