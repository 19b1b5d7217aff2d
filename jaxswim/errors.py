"""The two ways in which jaxswim refuses or stops."""


class InputError(ValueError):
    """A setting or a file is wrong. The message names it and says what is allowed."""


class SimulationError(RuntimeError):
    """The simulation could not go on. The message gives the cause, the step and what to change.

    `trajectory` holds what was computed up to then, where that was kept in memory.
    """

    trajectory: object = None
    status: object = None
