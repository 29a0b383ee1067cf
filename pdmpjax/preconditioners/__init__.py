"""Changes of coordinates that make a posterior easier to sample, each with its fit."""

from pdmpjax.preconditioners.base import Affine, Preconditioner
from pdmpjax.preconditioners.frame import Frame
from pdmpjax.preconditioners.hierarchical import Hierarchical
from pdmpjax.preconditioners.low_rank import LowRank

__all__ = ["Affine", "Frame", "Hierarchical", "LowRank", "Preconditioner"]
