"""What a whole run costs with and without subsampling, in the units of `costs`."""

from typing import NamedTuple

from pdmpjax.engines.costs import graph_cost, on_all_data
from pdmpjax.targets import Model
from pdmpjax.targets.potential import value_and_gradient

# Subsampling compiles about this much longer.
_COMPILATION = 8e9
# Its set-up in passes over the data, in all and per coordinate, and the further work
# on each entry of each row's Hessian.
_PASSES, _PASSES_PER_COORDINATE, _PER_HESSIAN_ENTRY = 60, 100, 40
# An iteration: in all, per entry of the Hessian, and in gradients of what is not rows.
_PER_ITERATION, _ITERATION_PER_ENTRY, _GRADIENTS_OF_REST = 7000, 20, 3
_WARM_UP_DRAWS, _ITERATIONS_PER_DIMENSION = 3000, 2


class RowCosts(NamedTuple):
    """Subsampling's iterations per draw: the fewest, and the most at which it wins.

    Attributes:
        most_iterations: with its set-up counted.
        most_once_set_up: once that has been paid for.
    """

    fewest_iterations: float
    most_iterations: float
    most_once_set_up: float

    @staticmethod
    def of(model: Model, draws: float) -> "RowCosts":
        """For so many draws of all chains together."""
        rows, size = model.rows, model.layout.size
        whole, rest = (
            graph_cost(value_and_gradient(function, model.start).graph)
            for function in (model.unfolded, rows.rest)
        )
        passes = _PASSES + _PASSES_PER_COORDINATE * size
        set_up = passes * whole + _PER_HESSIAN_ENTRY * rows.num_rows * size**2
        iteration = _PER_ITERATION + _ITERATION_PER_ENTRY * size**2
        each = (iteration + _GRADIENTS_OF_REST * rest) * (_WARM_UP_DRAWS + draws)
        budget = on_all_data(model, draws)
        most = (budget - _COMPILATION - set_up) / each
        return RowCosts(_ITERATIONS_PER_DIMENSION * size, most, budget / each)


def may_gain(model: Model, draws: float) -> bool:
    """Whether a run on all the data would outlast subsampling's compilation."""
    return on_all_data(model, draws) > _COMPILATION
