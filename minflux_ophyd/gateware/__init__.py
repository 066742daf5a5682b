"""The FPGA loop in Amaranth. `_top.py` shows how the modules fit together.

`minflux gateware` writes it out as Verilog. It needs the extra ``gateware``.
"""
