"""The names that the summary and the export give to variables."""

import jax

from pdmpjax.arguments import Layout


def names_of(layout: Layout) -> list[str]:
    """A name for each leaf. One that the user chose stays as it is, even `1|group`."""
    tree = jax.tree.unflatten(layout.tree, range(len(layout.shapes)))
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [
        jax.tree_util.keystr(path, simple=True, separator=".")
        if path and isinstance(getattr(path[0], "key", None), str)
        else name
        for path, name in zip(paths, layout.names(), strict=True)
    ]
