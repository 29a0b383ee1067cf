"""The streams of random numbers that one key gives."""

from enum import IntEnum


class Stream(IntEnum):
    """A window of warm-up takes its own number, which is below all of these."""

    DRAWS = 2**16
    SEARCH = 2**17
    TRIAL = 2**18
    START = 2**19
    MISFIT = 2**20
    MODES = 2**21
    BURN_IN = 2**16 + 1
