"""Checking the parts of an instrument."""

from typing import Annotated

import typer

from minflux_ophyd.app._commands import CATALOG, Instrument, Json, app
from minflux_ophyd.app._terminal import command, working


@app.command()
def check(
    instrument: Instrument = None,
    catalog: Annotated[str, typer.Option(help="Left alone: a check stores nothing.")] = CATALOG,
    as_json: Json = False,
) -> None:
    """Show each part's identity, limits and faults. Turns on no light and moves nothing."""
    with command(as_json, quiet=True) as answer:
        with working("asking the parts"):
            import asyncio

            from minflux_ophyd.app._check import check_instrument, describe
            from minflux_ophyd.app._instrument_file import load_instrument

            config = load_instrument(instrument)
            findings = asyncio.run(check_instrument(config))
        faulty = [finding["part"] for finding in findings if finding["faults"]]
        answer["results"] = {"instrument": config.name, "ok": not faulty, "parts": findings}
        if not as_json:
            print("\n".join(line for finding in findings for line in describe(finding)))
        if faulty:
            raise RuntimeError(f"these parts need attention: {', '.join(faulty)}")
