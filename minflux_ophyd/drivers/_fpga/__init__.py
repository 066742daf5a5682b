"""The FPGA board over `nifpga`: the loop, and its outputs, gates and counters between programs."""

from minflux_ophyd.drivers._fpga._board import FpgaLoop

__all__ = ["FpgaLoop"]
