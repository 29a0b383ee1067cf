"""Taylor enclosures: proven limits on a JAX function along a path.

The arithmetic is not rounded outwards, so a proof holds up to rounding. An operation,
a type or an effect that is not listed ends it, and so does another library's primitive
that borrows a listed name.
"""

from pdmpjax.enclosure.interpreter import enclose_program
from pdmpjax.enclosure.line import Enclosure, enclose
from pdmpjax.enclosure.rules.registered import register_rule
from pdmpjax.enclosure.values import Harmonic, Taylor

__all__ = [
    "Enclosure",
    "Harmonic",
    "Taylor",
    "enclose",
    "enclose_program",
    "register_rule",
]
