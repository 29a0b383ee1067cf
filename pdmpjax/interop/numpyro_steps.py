"""One chain of `NumPyroKernel`: its state, and the pure functions that move it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.arguments import as_position
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.chain import Chain
from pdmpjax.engines.plan import Plan

# The chains come warm, so NumPyro's own warm-up needs only this share of the spacing.
_BURN_IN_SHARE = 0.1


class State(NamedTuple):
    """A chain after one draw. `extra_fields` of `MCMC.run` can name any field.

    Attributes:
        i: the number of draws so far, those of NumPyro's warm-up included.
        z: the unconstrained position. It is NaN once the chain has failed.
        potential_energy: minus the log density at `z`.
        num_steps: the gradients that the draw took.
        accept_prob: the share of its trajectories that were accepted.
        diverging: whether the chain stalled, failed, or saw a rate above its bound.
        status: a `pdmp.Status`.
        settled: False if a warm-up with no host to warn of it did not settle.
        burn_in: how many of the first draws are close together.
        counts: the engine's counts since the burn-in.
        own_key: `rng_key` as the last step left it. NumPyro replaces that in each run.
        warned: whether the user has been told of a problem in this run.
    """

    i: Array
    z: dict[str, Array]
    potential_energy: Array
    num_steps: Array
    accept_prob: Array
    diverging: Array
    status: Array
    rng_key: Array
    choice: Plan
    tuning: Tuning
    particle: Any
    settled: Array
    burn_in: Array
    counts: dict[str, Array]
    own_key: Array
    warned: Array


class Start(NamedTuple):
    """A finished warm-up, and where its chains have got to."""

    plan: Plan
    tuning: Tuning
    positions: Any
    settled: Any = True
    status: Any = 0


def count_shapes(engine: Engine, tuning: Tuning) -> dict[str, Any]:
    """Those of the engine's counts. Finding them traces the whole loop."""

    def counts(x: Array) -> dict[str, Array]:
        chain, key = Chain.of(engine, tuning), jax.random.key(0)
        return chain.transition(key, chain.particle(key, x), x).counts

    return jax.eval_shape(counts, engine.model.start)


def started(
    engine: Engine, start: Start, counts: Any, key: Array, x: Array, burn_in: Any
) -> State:
    """A chain at the flat position `x`. `counts` are from `count_shapes`."""
    key, velocity_key = jax.random.split(key)
    chain, model = Chain.of(engine, start.tuning), engine.model
    status = jnp.asarray(start.status, jnp.int32)
    particle = chain.particle(velocity_key, x)._replace(status=status)
    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    return State(
        i=zero,
        z=model.layout.unflatten(x),
        potential_energy=model.potential(x),
        num_steps=zero,
        accept_prob=jnp.ones((), x.dtype),
        diverging=no,
        status=status,
        rng_key=key,
        choice=start.plan,
        tuning=start.tuning,
        settled=jnp.asarray(start.settled),
        particle=particle,
        burn_in=jnp.asarray(burn_in, jnp.int32),
        counts=jax.tree.map(lambda c: jnp.zeros(c.shape, x.dtype), counts),
        own_key=jax.random.key_data(key),
        warned=no,
    )


def stepped(engine: Engine, is_block: bool, state: State) -> State:
    """The chain after one more draw. A block of a Gibbs sampler needs its burn-in."""
    tuning, model, x = state.tuning, engine.model, as_position(state.z)[0]
    is_new_run = jnp.any(jax.random.key_data(state.rng_key) != state.own_key)
    following, key = jax.random.split(state.rng_key)
    is_kept = state.i >= state.burn_in
    share = jnp.where(is_kept | is_block, 1, _BURN_IN_SHARE).astype(x.dtype)
    chain = Chain.of(engine, tuning._replace(spacing=tuning.spacing * share))
    particle, end, stats, counts = chain.transition(key, state.particle, x)
    status = jnp.asarray(stats.status, jnp.int32)
    # Compiled code cannot raise, and a failed chain must not look like a still one.
    end = jnp.where(status == 0, end, jnp.nan)
    troubles = sum(counts.get(n, 0) for n in ("violations", "stalls", "overflows"))
    return state._replace(
        i=state.i + 1,
        z=model.layout.unflatten(end),
        potential_energy=model.potential(end),
        num_steps=jnp.asarray(stats.gradients, jnp.int32),
        accept_prob=jnp.asarray(stats.acceptance, x.dtype),
        diverging=(status != 0) | (troubles > 0),
        status=status,
        rng_key=following,
        particle=particle,
        counts={
            name: total + (is_kept * counts[name]).astype(x.dtype)
            for name, total in state.counts.items()
        },
        own_key=jax.random.key_data(following),
        warned=state.warned & ~is_new_run,
    )
