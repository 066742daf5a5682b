"""The simplest loop programs, flown one after the other in one run."""

import bluesky.preprocessors as bpp

from minflux_ophyd.loop import LoopProgram, Step, exposures_of
from plans import fly_program


def program_of(cycles):
    step = Step(
        name="count",
        exposures=exposures_of("642-doughnut", [[0, 0]]),
        cycle_s=125e-6,
        gate_delay_s=10e-6,
        gate_s=100e-6,
        cycle_limit=cycles,
    )
    return LoopProgram(steps=(step,), detector="apd1")


def flights(microscope, *schedule):
    @bpp.run_decorator()
    def plan():
        declared = set()
        for stream, cycles in schedule:
            is_new = stream not in declared
            yield from fly_program(microscope, program_of(cycles), stream=stream, declare=is_new)
            declared.add(stream)

    return plan()
