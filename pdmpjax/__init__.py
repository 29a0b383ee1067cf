"""Exact piecewise-deterministic Monte Carlo in JAX, from a log density alone."""

from pdmpjax import ars, bounds, observers, plots
from pdmpjax.api.expectation import expectation
from pdmpjax.api.kernel import kernel
from pdmpjax.api.sample import load, sample
from pdmpjax.api.simulate import observe, simulate
from pdmpjax.driver.stopping import Stop
from pdmpjax.enclosure import enclose, register_rule
from pdmpjax.errors import SamplingError, SamplingWarning
from pdmpjax.interop.numpyro_kernel import NumPyroKernel
from pdmpjax.interop.numpyro_model import from_numpyro
from pdmpjax.interop.pymc_model import from_pymc
from pdmpjax.process import (
    Boundary,
    Clock,
    EllipticalFlow,
    Flow,
    LinearFlow,
    Path,
    Process,
    Status,
    Timer,
)
from pdmpjax.process.local import LocalClocks, LocalProcess
from pdmpjax.program.compiling.cache import clear_cache
from pdmpjax.results.result import Result
from pdmpjax.samplers import (
    Boomerang,
    BouncyParticle,
    CoordinateSampler,
    ForwardEventChain,
    LocalBouncyParticle,
    LocalZigZag,
    Sampler,
    SpeedUpZigZag,
    StickyZigZag,
    SubsampledZigZag,
    ZigZag,
)
from pdmpjax.targets import (
    DataTarget,
    Factor,
    FactorTarget,
    SpikeAndSlab,
    Target,
)

__version__ = "0.1.0"

__all__ = [
    "Boomerang",
    "BouncyParticle",
    "Boundary",
    "Clock",
    "CoordinateSampler",
    "DataTarget",
    "EllipticalFlow",
    "Factor",
    "FactorTarget",
    "Flow",
    "ForwardEventChain",
    "LinearFlow",
    "LocalBouncyParticle",
    "LocalClocks",
    "LocalProcess",
    "LocalZigZag",
    "NumPyroKernel",
    "Path",
    "Process",
    "Result",
    "Sampler",
    "SamplingError",
    "SamplingWarning",
    "SpeedUpZigZag",
    "SpikeAndSlab",
    "Status",
    "StickyZigZag",
    "Stop",
    "SubsampledZigZag",
    "Target",
    "Timer",
    "ZigZag",
    "ars",
    "bounds",
    "clear_cache",
    "enclose",
    "expectation",
    "from_numpyro",
    "from_pymc",
    "kernel",
    "load",
    "observe",
    "observers",
    "plots",
    "register_rule",
    "sample",
    "simulate",
]
