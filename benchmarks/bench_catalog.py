"""Opening a catalog and finding one run, among 1,000 runs and among 10."""

import shutil
import sys
import tempfile
import time
import uuid
from pathlib import Path

from _harness import best_time_s, report
from databroker.queries import Key

import plans
from minflux_ophyd import open_catalog
from minflux_ophyd.app import open_session


def fill(folder, original, runs):
    """Copies of a real run's documents, each with its own uid and scan_id."""
    text = (original / "documents.jsonl").read_text()
    for scan_id in range(1, runs + 1):
        run = folder / "runs" / str(uuid.uuid4())
        run.mkdir(parents=True)
        own = text.replace(original.name, run.name).replace(
            '"scan_id": 1,', f'"scan_id": {scan_id},'
        )
        (run / "documents.jsonl").write_text(own)
        if scan_id == 5:
            shutil.copytree(
                original, run, dirs_exist_ok=True, ignore=lambda *_: ["documents.jsonl"]
            )
            wanted = run.name
    return wanted


def find(folder, uid):
    """By its uid's start, by a search, and as the last; and read it."""
    with open_catalog(folder) as catalog:
        (found,) = catalog.search(Key("scan_id") == 5).values()
        assert found.start["uid"] == catalog[uid[:8]].start["uid"] == uid
        assert catalog[-1].stop["exit_status"] == "success"
        assert found.primary.read(["n0"]).sizes["time"]


def main(folder):
    with open_session(folder / "original", seed=1) as session:
        uid = session.run(plans.origami_imaging(session.microscope, events=5, spots=1)).uid
    uids = {n: fill(folder / str(n), folder / "original" / "runs" / uid, n) for n in (10, 1000)}
    start_s = time.perf_counter()
    find(folder / "1000", uids[1000])
    report("building the index of 1,000 runs, s", time.perf_counter() - start_s)
    few_s, many_s = (best_time_s(lambda n=n: find(folder / str(n), uids[n]), 7) for n in uids)
    report("open and find among 10 runs, imports aside, s", few_s)
    return report("open and find, 1,000 runs against 10", many_s / few_s, at_most=1.5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if main(Path(scratch)) else 1)
