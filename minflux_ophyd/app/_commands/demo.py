"""A first look, on the simulated instrument."""

from minflux_ophyd.app._commands import CATALOG, Catalog, Json, Seed, app
from minflux_ophyd.app._terminal import command, working


@app.command()
def demo(catalog: Catalog = CATALOG, seed: Seed = None, as_json: Json = False) -> None:
    """Image a simulated DNA origami whose dyes are 6 nm apart."""
    with command(as_json) as answer:
        with working("starting"):
            from minflux_ophyd.app._measure import measure

        measure(
            answer,
            "origami_imaging",
            sample=None,
            settings={},
            catalog=catalog,
            seed=seed,
            calibration=None,
        )
