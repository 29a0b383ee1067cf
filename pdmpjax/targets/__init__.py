"""What is sampled, and how a sampler sees it."""

from pdmpjax.targets.data import DataTarget
from pdmpjax.targets.factors import Factor, FactorTarget
from pdmpjax.targets.model import Model, as_model
from pdmpjax.targets.potential import Potential
from pdmpjax.targets.rates import GradientRate, Partials, ResidualSlope, Slope
from pdmpjax.targets.spike_and_slab import SpikeAndSlab
from pdmpjax.targets.target import BaseTarget, Target

__all__ = [
    "BaseTarget",
    "DataTarget",
    "Factor",
    "FactorTarget",
    "GradientRate",
    "Model",
    "Partials",
    "Potential",
    "ResidualSlope",
    "Slope",
    "SpikeAndSlab",
    "Target",
    "as_model",
]
