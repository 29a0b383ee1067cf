"""Samplers: each is a flow, rates and jumps."""

from pdmpjax.samplers.base import Sampler
from pdmpjax.samplers.boomerang import Boomerang
from pdmpjax.samplers.bouncy import BouncyParticle
from pdmpjax.samplers.coordinate import CoordinateSampler
from pdmpjax.samplers.defaults import as_sampler
from pdmpjax.samplers.forward import ForwardEventChain
from pdmpjax.samplers.local_bouncy import LocalBouncyParticle
from pdmpjax.samplers.local_zigzag import LocalZigZag
from pdmpjax.samplers.speed_up import SpeedUpZigZag
from pdmpjax.samplers.sticky import StickyZigZag
from pdmpjax.samplers.subsampled import SubsampledZigZag
from pdmpjax.samplers.zigzag import ZigZag

__all__ = [
    "Boomerang",
    "BouncyParticle",
    "CoordinateSampler",
    "ForwardEventChain",
    "LocalBouncyParticle",
    "LocalZigZag",
    "Sampler",
    "SpeedUpZigZag",
    "StickyZigZag",
    "SubsampledZigZag",
    "ZigZag",
    "as_sampler",
]
