"""Changes of coordinates that make a posterior easier to sample, each with its fit."""

from pdmpjax.preconditioners.base import Affine, Preconditioner
from pdmpjax.preconditioners.frame import Frame

__all__ = ["Affine", "Frame", "Preconditioner"]
