"""What the counts of the discrete updates warn of."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from pdmpjax.arguments import Layout


def locked(
    counts: Mapping[str, Any], layout: Layout, names: Collection[str]
) -> list[str]:
    """A warning for each array of integers in which no entry could change alone."""
    if "choices" not in counts:
        return []
    sizes = dict(zip(layout.names(), map(math.prod, layout.shapes), strict=True))
    return [
        f"No entry of {name} could change without another, so it has kept its start. "
        "Unless that is its only possible value, the draws are wrong. Rewrite a "
        "constraint on its entries, such as a fixed sum, with fewer free ones."
        for name, chances in zip(
            sorted(names), counts["choices"].sum(axis=0), strict=True
        )
        if sizes[name] > 1 and not chances
    ]
