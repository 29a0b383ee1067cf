"""Values, gradients and enclosures of generated programs, held against plain JAX.

The truth is JAX's own result in float64. We may miss it by a modest multiple of what
JAX itself does in float32, or of what one rounding of the position does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdmpjax import Target
from pdmpjax.enclosure import Enclosure, Taylor, enclose_program
from pdmpjax.enclosure.values import filled
from pdmpjax.errors import UnsupportedOperationError
from pdmpjax.program import REWRITES, trace
from pdmpjax.program.compiling.fusion import compile_quickly
from pdmpjax.program.rewrites.cpu import CPU_REWRITES
from pdmpjax.targets import as_model
from pdmpjax.targets.potential import value_and_gradient
from pdmpjax.targets.validation import Validator
from tests.program.rewrites.fuzz.generator import density

# Points lie along short lines, at positions of these sizes.
SCALES = np.repeat([1e-4, 0.03, 1, 1, 1, 4, 16, 100, 1e4], 2)
TIMES = np.linspace(0, 1, 9)
EPS = float(np.finfo(np.float32).eps)
MARGIN = 32
# Float64 is not held to its last digits, which JAX's own series do not reach.
DOUBLE_SHARE = 1e-3


class Outcome(NamedTuple):
    faults: list[str]
    enclosed: bool


def quickly(function, *args):
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    leaves = jax.tree.leaves(args)
    specs = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in jaxpr.in_avals]
    found = compile_quickly(jaxpr, specs)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _lines(terms, rng):
    """Starts and directions that float32 holds exactly, and points along them."""
    is_weight = np.concatenate([np.arange(1 + term.size) == 0 for term in terms])
    shape, scales = (len(SCALES), len(is_weight)), SCALES[:, None]
    x = np.where(is_weight, 1, scales * rng.normal(size=shape))
    lengths = scales * 10 ** rng.uniform(-2, -0.7, scales.shape)
    v = np.where(is_weight, 0, lengths * rng.normal(size=shape))
    x, v = x.astype(np.float32), v.astype(np.float32)
    return x, v, x[:, None] + TIMES[:, None] * v[:, None]


def _at_each(function, points):
    flat = points.reshape(-1, points.shape[-1])
    found = quickly(lambda xs: jax.lax.map(function, xs), flat)
    return np.asarray(found, float).reshape(points.shape)


def _truth(terms, points, rng):
    """The true gradients, and for each line how far from them float32 may be."""
    gradient = jax.grad(density(terms))
    nudges = 1 + EPS * rng.normal(size=(2, *points.shape))
    exact = points.astype(float)
    truth, *nudged = _at_each(gradient, np.stack([exact, *(exact * nudges)]))
    with jax.enable_x64(False):
        single = _at_each(gradient, points.astype(np.float32))
    errors = np.abs(np.stack([single, *nudged]) - truth).max(axis=(0, 2))
    floors = []
    for block in _blocks(terms, np.abs(truth).max(axis=1)):
        # JAX may be exact by luck where terms of the usual size cancel.
        value, slopes = 1 + block[:, :1], block[:, 1:]
        usual = np.minimum(value, 1 + slopes.max(axis=1, keepdims=True))
        floors += [value, slopes + usual / np.maximum(SCALES[:, None], 1)]
    allowed = MARGIN * (errors + EPS * np.hstack(floors))
    return truth, single, allowed[:, None]


def _blocks(terms, array):
    return np.split(array, np.cumsum([1 + term.size for term in terms])[:-1], axis=-1)


def _limits(both, x, v):
    gradient = trace(lambda x: both(x)[1], x[0])

    def along(line):
        out = enclose_program(gradient, [Taylor(*line)], jnp.ones((), x.dtype))
        out = Enclosure(*(filled(term, out.c0) for term in out))
        t = TIMES.astype(x.dtype)
        return out.lower(t), out.upper(t), sum(map(jnp.abs, out))

    try:
        found = quickly(lambda lines: jax.lax.map(along, lines), (x, v))
    except UnsupportedOperationError:
        return None
    return [np.asarray(part, float) for part in found]


def programs(terms, start):
    """The model, its value and gradient, and those as a CPU's event loop runs them."""
    model = as_model(Target(potential=density(terms)), start)
    both = value_and_gradient(model.potential, model.start)
    return model, both, trace(both, model.start, rewrites=CPU_REWRITES)


def by_slopes(model):
    """The gradient in forward mode, from the slopes that a bound is made for."""

    def slope(x, v):
        return jax.jvp(model.potential, (x,), (v,))[1]

    program = trace(slope, model.start, model.start, rewrites=REWRITES)
    axes = np.eye(model.start.size, dtype=model.start.dtype)
    return lambda x: jax.lax.map(lambda v: program(x, v), axes)


def examine(terms, dtype, seed, enclose=True, validate=False, forward=False):
    """Check one program. With `validate`, the Validator must raise no false alarm."""
    rng = np.random.default_rng(seed)
    x, v, points = (a.astype(dtype) for a in _lines(terms, rng))
    with np.errstate(all="ignore"):
        truth, single, allowed = _truth(terms, points, rng)
    if dtype == np.float64:
        shares = [[1 if t.narrow else DOUBLE_SHARE] * (1 + t.size) for t in terms]
        allowed = allowed * np.concatenate(shares)

    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        model, both, inlined = programs(terms, x[0])
        gradient = by_slopes(model) if forward else lambda x: inlined.folded()(x)[1]
        ours = _at_each(gradient, points)
        # Where a term is not finite, its derivatives mean nothing.
        inside = np.hstack(
            [
                np.isfinite(block[..., :1]) & np.isfinite(block)
                for block in (b[:, 0] for b in _blocks(terms, allowed))
            ]
        )[:, None]
        has_walls = [(np.arange(1 + t.size) == 0) & (not t.chained) for t in terms]
        walls = ~np.isfinite(truth) & ~np.isfinite(single) & np.concatenate(has_walls)
        wrong = {
            "result": inside & ~(np.abs(ours - truth) <= allowed),
            "wall": walls & np.isfinite(ours) & (SCALES <= 1)[:, None, None],
        }
        if enclose and (limits := _limits(both, x, v)) is not None:
            low, high, size = limits
            # Limits hold up to rounding, of their terms and of such numbers as `tanh`.
            room = allowed + MARGIN * np.finfo(dtype).eps * (1 + size[:, None])
            wrong["limit"] = inside & ((truth < low - room) | (truth > high + room))
        faults = [
            _fault(kind, terms, where, ours, truth, single, allowed)
            for kind, where in wrong.items()
        ]
        faults = [fault for some in faults for fault in some]
        if validate:
            faults += _false_alarms(terms, model, both, x)
    return Outcome(faults, "limit" in wrong)


def _fault(kind, terms, where, *arrays):
    arrays = [_blocks(terms, np.broadcast_to(a, where.shape)) for a in arrays]
    for term, block, *parts in zip(terms, _blocks(terms, where), *arrays, strict=True):
        if block.any():
            place = tuple(np.argwhere(block)[0])
            ours, truth, single, allowed = (f"{part[place]:.9g}" for part in parts)
            yield (
                f"{kind} of {term.name}: entry {place[2]} at scale {SCALES[place[0]]} "
                f"is {ours}, not {truth} ± {allowed} (JAX in float32: {single})"
            )


def _false_alarms(terms, model, both, x):
    x = x[SCALES <= 4]
    values, gradients = quickly(lambda xs: jax.lax.map(lambda x: both(x), xs), x)
    said = Validator(model).disagreement(x, values, gradients)
    return [f"{said} Terms: {[term.name for term in terms]}"] if said else []
