"""What a fit with no host finds out about itself: numbers, to be put in words later."""

from enum import IntEnum
from typing import Any, NamedTuple

from pdmpjax.arguments import Layout
from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.mixing import Mixing
from pdmpjax.diagnostics.modes import UNWEIGHED_IN_TRACE
from pdmpjax.diagnostics.rounding import TOLERABLE_NOISE
from pdmpjax.process import Status

_READS_NAN = (
    "The log density or its gradient is not finite at init, and the data that it reads "
    "hold NaN. Drop or fill in the missing values: masking them with jnp.where does "
    "not protect the gradient."
)
_COARSE = "rounding leaves too few digits of the position or of the log density"
_MISREAD = (
    "At some draws the program that was sampled differs from the function as it is "
    "written, which may overflow or lose its digits there. Fit this one in a plain "
    "call, which can tell rounding from a fault, or use float64."
)


class Warmth(IntEnum):
    """What became of an earlier run's tuning."""

    NONE = 0
    KEPT = 1
    STALE = 2


class Findings(NamedTuple):
    """Each is a scalar. The defaults are those of a fit with nothing to report.

    Attributes:
        ok: whether a plain call would neither warn nor raise.
        flat: a coordinate in which the density has no scale, or -1.
        noise: the size of any `Shortage` of digits.
        is_misread: whether a rewrite has changed the density at some draws.
        is_unweighed: whether chains that cannot jump sit in several modes.
    """

    ok: Any = True
    reads_nan: Any = False
    flat: Any = -1
    settled: Any = True
    noise: Any = 0.0
    is_misread: Any = False
    mixing: Mixing = Mixing()
    warmth: Any = Warmth.NONE.value
    is_unweighed: Any = False

    @property
    def raise_doubt(self) -> Any:
        lacks_digits = self.noise > TOLERABLE_NOISE
        is_wrong = lacks_digits | self.is_misread | self.is_unweighed
        return ~self.settled | is_wrong | self.mixing.is_poor

    def error(self, status: Any, layout: Layout) -> str:
        """What a plain call would raise, given the status of a chain that failed."""
        if status == Status.BAD_START and self.reads_nan:
            return _READS_NAN
        if status == Status.DIVERGED and self.flat >= 0:
            return reporting.flat_in(layout.labels()[self.flat])
        return str(reporting.failure(status, "The fit"))

    def lasting_warnings(self) -> list[str]:
        """Those that more draws would not lift."""
        found = {
            reporting.UNSETTLED: not self.settled,
            reporting.few_digits(_COARSE): self.noise > TOLERABLE_NOISE,
            _MISREAD: self.is_misread,
            UNWEIGHED_IN_TRACE: self.is_unweighed,
        }
        return [words for words, applies in found.items() if applies]
