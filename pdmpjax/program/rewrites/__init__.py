"""Identities that leave a function the same and make it enclose tighter or faster.

Those on one operation are tried in the order in which their modules are imported.

They apply to real numbers of 32 or 64 bits only. One that raises an error leaves the
program as it was.
"""

# isort: off
from pdmpjax.program.rewrites import guards, exponentials, softmax, powers, special
from pdmpjax.program.rewrites import (
    kinks,
    matrices,
    covariances,
    expansions,
    broadcasts,
)

# isort: on
from pdmpjax.program.rewrites.registry import EXPANDED, REWRITES

__all__ = [
    "EXPANDED",
    "REWRITES",
    "broadcasts",
    "covariances",
    "expansions",
    "exponentials",
    "guards",
    "kinks",
    "matrices",
    "powers",
    "softmax",
    "special",
]
