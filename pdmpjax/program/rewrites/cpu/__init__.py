"""The last rewrites of a loop's body, which change only its speed on a CPU."""

from pdmpjax.program.graphs.builder import Rewrites
from pdmpjax.program.rewrites.cpu.filters import CPU_FILTERS
from pdmpjax.program.rewrites.cpu.gamma import INLINE_GAMMA
from pdmpjax.program.rewrites.cpu.matrices import CPU_MATRICES

CPU_REWRITES = Rewrites(by_op={**CPU_MATRICES, **CPU_FILTERS, **INLINE_GAMMA})
