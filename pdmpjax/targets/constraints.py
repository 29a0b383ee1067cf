"""Constraints on the parameters of a plain density, by NumPyro's bijections."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import as_position, is_traced


class Constraints:
    """Maps unconstrained positions to parameters, and back.

    A constraint holds for the leaf at its own path, or for all the leaves below it.
    """

    def __init__(self, given: Any) -> None:
        try:
            # ArviZ leaves a lazy NumPyro, which a deeper import would load twice.
            from numpyro import distributions
        except ImportError:
            raise ImportError(
                'constraints= needs NumPyro: pip install "pdmpjax[numpyro]"'
            ) from None
        kind = distributions.constraints.Constraint
        pairs = jax.tree.leaves_with_path(given, lambda x: isinstance(x, kind))
        self._by_name = {
            path_name(path): _as_constraint(path_name(path), leaf)
            for path, leaf in pairs
        }

    def forward(self, position: Any) -> tuple[Any, Array]:
        """The parameters, and the log of the map's Jacobian determinant."""
        leaves, tree = jax.tree.flatten(position)
        log_det: Any = 0.0
        for i, (_, constraint) in self._places(position).items():
            bijection, free = _bijection(constraint), leaves[i]
            leaves[i] = bijection(free)
            log_det += jnp.sum(bijection.log_abs_det_jacobian(free, leaves[i]))
        return jax.tree.unflatten(tree, leaves), log_det

    def inverse(self, parameters: Any) -> Any:
        """The position. Parameters outside their constraints are refused by name."""
        flat, layout = as_position(parameters)
        parameters = layout.unflatten(flat)
        leaves, tree = jax.tree.flatten(parameters)
        for i, (name, constraint) in self._places(parameters).items():
            leaves[i] = _unconstrained(name or "init", constraint, leaves[i])
        return jax.tree.unflatten(tree, leaves)

    def _places(self, tree: Any) -> dict[int, tuple[str, Any]]:
        """Each constrained leaf's name and constraint, by the leaf's place."""
        names = [path_name(path) for path, _ in jax.tree.leaves_with_path(tree)]
        places: dict[int, tuple[str, Any]] = {}
        for key in sorted(self._by_name, key=len):  # The most specific has the say.
            found = {
                i: (name, self._by_name[key])
                for i, name in enumerate(names)
                if key in ("", name) or name.startswith(f"{key}.")
            }
            if not found:
                known = f"only {names}" if any(names) else "only one array"
                raise ValueError(f"constraints names {key!r}, but init has {known}.")
            places |= found
        return places


def path_name(path: Any) -> str:
    """Such as `group.scale`, whether those are keys or fields."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _bijection(constraint: Any) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(constraint)


def _as_constraint(name: str, given: Any) -> Any:
    from numpyro.distributions import constraints

    found = getattr(constraints, given, None) if isinstance(given, str) else given
    try:
        if isinstance(found, constraints.Constraint) and _bijection(found):
            return found
    except NotImplementedError:
        pass
    raise ValueError(
        f"The constraint {given!r:.60}{f' of {name!r}' * bool(name)} is not a "
        'continuous one of NumPyro\'s. Give a name, such as "positive", '
        '"unit_interval", "simplex", "ordered_vector" or "corr_cholesky", or an '
        "object, such as numpyro.distributions.constraints.interval(0, 5)."
    )


def _unconstrained(name: str, constraint: Any, value: Array) -> Array:
    if value.ndim < constraint.event_dim:
        raise ValueError(
            f"{name} has shape {value.shape}, but its constraint {constraint} needs "
            f"{('a vector', 'a matrix')[constraint.event_dim > 1]}."
        )
    free = _bijection(constraint).inv(value)
    holds = jnp.all(constraint(value)) & jnp.isfinite(free).all()
    if not (is_traced(holds) or holds):
        shown = np.array2string(np.asarray(value), threshold=8, precision=4)
        raise ValueError(
            f"{name} starts at {shown}, which is not strictly inside its constraint "
            f"{constraint}. Give init on the constrained scale."
        )
    return free.astype(value.dtype)
