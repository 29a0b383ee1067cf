"""JAX functions as graphs that can be compared, rewritten and interpreted."""

from pdmpjax.program.graphs.builder import Rewrites
from pdmpjax.program.graphs.graph import Graph, Node
from pdmpjax.program.graphs.linalg import calls_lapack
from pdmpjax.program.graphs.program import Program, trace
from pdmpjax.program.rewrites import REWRITES

__all__ = ["REWRITES", "Graph", "Node", "Program", "Rewrites", "calls_lapack", "trace"]
