"""Limits on a function and its derivative all the way to infinity, or to a pole.

Taylor enclosures need a finite stretch on which the function is smooth. These do not.

They are intervals with orders of growth, which settle `6x - 4x³` as well as
`-2/x + 1/x²` next to a finite end.
"""

from pdmpjax.ars.tails.interpreter import enclose_to_end, uncovered

__all__ = ["enclose_to_end", "uncovered"]
