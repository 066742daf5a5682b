"""One HTML page about one or more runs, which needs no other file and no network."""

from collections.abc import Callable, Sequence
from importlib.metadata import version
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2

from analysis.callbacks import AnalysisError
from analysis.callbacks._run import RunView
from analysis.formats._whole_file import whole_file
from minflux_ophyd.app._lookup import view_of
from minflux_ophyd.app._report._section import Section, section_of
from minflux_ophyd.catalog._store import Store


def write_report(
    store: Store,
    derived_of: Callable[[str], RunView],
    names: Sequence[str | int],
    path: str | PathLike[str] | None,
    *,
    overwrite: bool,
) -> dict[str, Any]:
    """Write the page. Return its path, with the uid and the results of the first run."""
    if path is not None and Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"a report is an .html file, not {Path(path).name}")
    found = [_with_analysis(store, derived_of, name) for name in names]
    run, derived, _ = found[0]
    if path is None:  # ours to replace
        uids = "-".join((newest or raw).start["uid"][:8] for raw, newest, _ in found[:4])
        path, overwrite = store.pictures / f"report-{uids}.html", True
        path.parent.mkdir(parents=True, exist_ok=True)
    path = Path(path).expanduser()
    with whole_file(path, overwrite=overwrite) as scratch:
        page = _page([section_of(*each) for each in found])
        scratch.write_text(page, encoding="utf-8", errors="replace")
    results = derived.start["results"] if derived else {}
    return {"uid": run.start["uid"], "results": results, "report": str(path)}


def _with_analysis(
    store: Store, derived_of: Callable[[str], RunView], name: str | int
) -> tuple[RunView, RunView | None, str]:
    """The raw run, its analysis, and why there is none."""
    run = view_of(store, name)
    if "parent_uid" in run.start:
        return view_of(store, run.start["parent_uid"]), run, ""
    if "analysis" not in run.start:
        return run, None, "The plan names no analysis, so there are no results."
    try:
        return run, derived_of(run.start["uid"]), ""
    except AnalysisError as error:
        return run, None, f"The analysis failed: {error.__cause__}."


def _page(sections: Sequence[Section]) -> str:
    source = (files(__name__) / "page.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(
        sections=sections, version=version("minflux-ophyd")
    )
