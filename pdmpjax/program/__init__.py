"""JAX functions as graphs that can be compared, rewritten and interpreted."""

from pdmpjax.program.builder import Rewrites
from pdmpjax.program.graph import Graph, Node
from pdmpjax.program.linalg import calls_lapack
from pdmpjax.program.program import Program, trace
from pdmpjax.program.rewrites import REWRITES

__all__ = ["REWRITES", "Graph", "Node", "Program", "Rewrites", "calls_lapack", "trace"]
