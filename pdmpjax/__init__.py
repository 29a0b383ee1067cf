"""Exact piecewise-deterministic Monte Carlo in JAX, from a log density alone.

`sample`, `expectation`, `kernel` and `NumPyroKernel` share one core. A call traces the
density to a graph and rewrites it. A plan then names the engine, the coordinates, the
precision and any subsampling. That engine gives two pure functions, `init` and `step`,
whose arguments are the data and the tuning. Warm-up fits the tuning, the same `step`
makes the draws, and diagnostics give `ok` and `problems`. `kernel` stops at `step`.

In a plain call Python steers warm-up in NumPy, only the chain is compiled, and a plan
that does not suit the model gives way to the next. Under `jit` or `vmap` the same steps
run in `jax.numpy`, and the first plan is the only one.

Imports point down this list, and a test checks that.

    plots, api              entry points, which check arguments and wire parts together
    interop                 NumPyro, PyMC and Bambi
    results                 `Result`, the summary, the export to ArviZ, the file format
    planning                chooses a plan, builds its engine, and tries it
    warmup                  the search, the schedule, the windows and the adaptation
    driver                  runs chains: devices, stopping and progress
    engines                 thinning, local, adjusted, discrete and multimodal
    diagnostics, observers  ESS, R-hat, jumps and rounding; online estimators
    samplers                one short file per sampler
    bounds, targets         how a rate is bounded; what is sampled
    preconditioners         each map with its fit
    ars                     adaptive rejection sampling
    process                 the parts of a process, flows and paths
    enclosure, envelope     Taylor enclosures; piecewise-linear envelopes
    program                 traced functions as graphs, their rewrites, and compiling
    arguments, arrays       checks of arguments; loops that run in NumPy or in JAX
"""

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
