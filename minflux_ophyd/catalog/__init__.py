"""The catalog: a folder of runs, with an embedded Tiled index."""
