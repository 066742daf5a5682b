"""Analysing stored runs again."""

from minflux_ophyd.app._commands import (
    CATALOG,
    TAKES_UID,
    Catalog,
    Changes,
    Json,
    Uid,
    app,
    stored_runs,
)
from minflux_ophyd.app._terminal import command, parse_settings, working


@app.command(context_settings=TAKES_UID)
def analyze(
    uid: Uid, changes: Changes = None, catalog: Catalog = CATALOG, as_json: Json = False
) -> None:
    """Analyse a stored run, and draw it. --set changes the analysis's parameters."""
    with command(as_json) as answer, working("analysing"), stored_runs(catalog) as stored:
        answer |= stored.summary(stored.analyze(uid, **parse_settings(changes)))
