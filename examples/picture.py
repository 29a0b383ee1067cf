"""Draw the picture in the README: `python -m examples.picture`."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
from jax import Array

import pdmpjax as pdmp


def banana(x: Array) -> Array:
    return -((x[0] - 1) ** 2) - (x[1] - x[0] ** 2) ** 2


def main() -> None:
    samplers = pdmp.ZigZag(), pdmp.BouncyParticle(), pdmp.ForwardEventChain()
    figure, axes = plt.subplots(
        1, 3, figsize=(9, 2.9), sharex=True, sharey=True, layout="constrained"
    )
    for sampler, ax in zip(samplers, axes, strict=True):
        path = pdmp.simulate(banana, jnp.ones(2), 0, sampler, num_events=120)
        pdmp.plots.path(path, banana, ax=ax).set_title(type(sampler).__name__)
        ax.label_outer()
    figure.savefig("docs/paths.png", dpi=90)


if __name__ == "__main__":
    main()
