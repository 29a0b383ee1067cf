"""What lies between two points: a region of zero density, or a ridge between modes.

No search may leap a region of zero density. Beyond one the formula of a density often
has values again, as for a negative scale. They are not what the user meant, and no
continuous path could reach them.
"""

from typing import Any

import numpy as np

from pdmpjax.arrays import largest, namespace_of, while_loop, with_entries
from pdmpjax.targets.evaluator import Evaluate

# A ridge between two modes is finite. One this much higher than both ends is a pole.
_POLE = 1e9
# A stretch on which the potential is this close to a parabola hides nothing.
_SMOOTH = 1e-3
_FIRST_STRETCHES, _HALVED_AT_ONCE, _ROUNDS = 8, 4, 39
# A ridge rises by so many nats above both ends, at one of so many points.
_LEAST_RIDGE, _STOPS = 2, np.linspace(0, 1, 8)[:, None]


def has_ridge(evaluate: Evaluate, start: Any, end: Any) -> Any:
    """Whether the potential rises well above both ends on the line between them."""
    xp = namespace_of(start, end)
    potentials = xp.nan_to_num(evaluate(start + _STOPS * (end - start))[0], nan=np.inf)
    return potentials.max() > xp.maximum(potentials[0], potentials[-1]) + _LEAST_RIDGE


def is_barred(evaluate: Evaluate, start: Any, end: Any) -> Any:
    """Whether the density vanishes somewhere on the line between two points.

    As in adaptive quadrature, the stretches that are least like a parabola are halved.
    """
    xp, line = namespace_of(start, end), end - start

    def at(times: Any) -> Any:
        """Rows of the time, the potential and its slope."""
        values, gradients = evaluate(start + times[:, None] * line)
        return xp.stack([times, values, gradients @ line], axis=1)

    first = at(xp.linspace(0, 1, _FIRST_STRETCHES + 1))
    highest = xp.maximum(first[0, 1], first[-1, 1])

    def has_pole(points: Any) -> Any:
        return ~xp.all(points[:, 1] < highest + abs(highest) + _POLE)

    def halved(carry: tuple) -> tuple:
        count, stretches, roughness, _ = carry
        worst = largest(xp, roughness, _HALVED_AT_ONCE)
        left, right = stretches[worst, 0], stretches[worst, 1]
        middle = at((left[:, 0] + right[:, 0]) / 2)
        halves = xp.stack(
            [xp.concatenate([left, middle]), xp.concatenate([middle, right])], axis=1
        )
        places = xp.concatenate([worst, count + xp.arange(_HALVED_AT_ONCE)])
        stretches = with_entries(xp, stretches, places, halves)
        roughness = with_entries(xp, roughness, places, _roughness(xp, halves))
        return count + _HALVED_AT_ONCE, stretches, roughness, has_pole(middle)

    stretches, spare = xp.stack([first[:-1], first[1:]], 1), _HALVED_AT_ONCE * _ROUNDS
    roughness = xp.concatenate([_roughness(xp, stretches), -xp.ones(spare)])
    stretches = xp.concatenate([stretches, xp.zeros((spare, 2, 3))])
    return while_loop(
        xp,
        lambda c: (c[0] < len(stretches)) & (c[2].max() > 0) & ~c[3],
        halved,
        (_FIRST_STRETCHES, stretches, roughness, has_pole(first)),
    )[3]


def _roughness(xp: Any, stretches: Any) -> Any:
    widths, rises, _ = (stretches[:, 1] - stretches[:, 0]).T
    misfits = xp.abs(rises - widths * (stretches[:, 0, 2] + stretches[:, 1, 2]) / 2)
    rough = misfits > _SMOOTH * xp.maximum(1, 1e-2 * xp.abs(stretches[:, 1, 1]))
    # Relative to the rise, so that a steep but smooth stretch hides no pole.
    return xp.where(rough, misfits / (1 + xp.abs(rises)) ** 0.5, 0)
