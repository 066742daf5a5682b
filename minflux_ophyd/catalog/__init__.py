"""The catalog: a folder of runs. Tiled indexes and serves it, embedded or over the network."""
