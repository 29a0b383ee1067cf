"""`NumPyroKernel`, which takes the place of `NUTS` in NumPyro's own `MCMC`.

`MCMC` compiles one step and knows nothing of a warm-up that is steered from Python. So
`init` runs that warm-up, and the state carries all that it chose.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.arguments import as_position, is_traced, require_positive
from pdmpjax.diagnostics import reporting
from pdmpjax.driver.placement import Placement, in_background
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.costs import Costs
from pdmpjax.engines.plan import Plan
from pdmpjax.engines.request import as_request, require_engine
from pdmpjax.engines.runs import PATIENCE
from pdmpjax.interop.numpyro_model import from_numpyro, require_numpyro_model
from pdmpjax.interop.numpyro_steps import State, started, stepped
from pdmpjax.observers.group import Observers
from pdmpjax.planning.building import SHORT_BLOCK, engine_for
from pdmpjax.planning.call import Call
from pdmpjax.planning.preparation import Prepared, prepare
from pdmpjax.preconditioners import Frame
from pdmpjax.process import Stats, Status
from pdmpjax.program.compiling.compiled import is_staging, run_compiled
from pdmpjax.samplers import ForwardEventChain
from pdmpjax.targets import Model, as_model

# `MCMC` does not tell a kernel how many chains it runs. They share these starts.
_WARM_CHAINS = 4
# `MCMC` spends about so much work on each draw, in compiling and in Python. Cheaper
# draws are spread out, by up to the factor that leaves them nearly independent.
_OVERHEAD, _MOST_SPREAD = 2e6, 4


class _Warm(NamedTuple):
    """A finished warm-up, with the `kwargs` of the call to `run` that it serves."""

    kwargs: Any
    model: Model
    choice: Plan
    tuning: Tuning
    positions: np.ndarray


class NumPyroKernel:
    """A kernel for `numpyro.infer.MCMC`, as in `MCMC(NumPyroKernel(model), ...)`.

    Each run begins with the warm-up of `pdmp.sample`, which its chains share. NumPyro's
    `num_warmup` steps are then only burn-in. See docs/numpyro.md.

    Args:
        model: a NumPyro model.
        engine, preconditioner, warmup: as for `pdmp.sample`.
    """

    sample_field = "z"
    default_fields = ("z", "diverging")
    is_ensemble_kernel = False
    # While this is None, `MCMC` calls `init` even though it has a warm state.
    _sample_fn = True

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        engine: str = "auto",
        preconditioner: str | None = "auto",
        warmup: float = 1.0,
    ) -> None:
        require_numpyro_model(model, "NumPyroKernel")
        require_engine(engine)
        require_positive("warmup", warmup)
        from numpyro.infer.mcmc import MCMCKernel

        MCMCKernel.register(NumPyroKernel)
        self.model = model
        self._options = engine, preconditioner, warmup
        self._warm: _Warm | None = None
        self._num_started = 0

    def init(
        self,
        rng_key: Any,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> State:
        """Warm up and start one chain, or one for each key of a batch."""
        if is_traced(model_args, model_kwargs):
            raise TypeError(
                "NumPyroKernel steers warm-up from Python, so the model's arguments "
                "cannot be traced by jit, vmap or grad. Loop over the data sets, or "
                "use pdmp.kernel there."
            )
        keys = _typed(rng_key)
        init_params = getattr(init_params, "z", init_params)
        # Sequential chains come one by one, with the same dict for the whole run.
        warm = self._warm
        if warm is None or model_kwargs is None or warm.kwargs is not model_kwargs:
            first = _first_chain((jax.random.key_data(keys), init_params), keys.ndim)
            call = partial(self._warmed, model_args, model_kwargs, *first)
            warm = self._warm = _untraced(call)
            self._num_started = 0
        turns = self._num_started + np.arange(keys.size).reshape(keys.shape)
        self._num_started += keys.size
        tuning, positions = warm.tuning, jnp.asarray(warm.positions)
        engine, knows_turn = _engine(warm.model, warm.choice), not is_traced(keys)

        def start(key: Array, turn: Array, given: Any) -> State:
            key, start_key = jax.random.split(key)
            if given is not None:
                return started(engine, warm.choice, tuning, key, _flat(given, warm), 0)
            # Parallel chains are traced as one, and differ only in their keys.
            if not knows_turn:
                turn = jax.random.randint(start_key, (), 0, _WARM_CHAINS)
            x = positions[turn % _WARM_CHAINS]
            return started(engine, warm.choice, tuning, key, x, num_warmup)

        each = jax.vmap(start) if keys.ndim else start
        return run_compiled(each, keys, turns.astype(np.int32), init_params)

    def sample(self, state: State, model_args: Any, model_kwargs: Any) -> State:
        """One draw for each chain. It reads the model's arguments anew."""
        build = partial(self._traced_model, model_args, model_kwargs)
        model = build() if is_traced(model_args, model_kwargs) else _untraced(build)
        engine = _engine(model, state.choice)
        step = partial(stepped, engine)
        each = jax.vmap(step) if state.i.ndim else step
        typed = state._replace(rng_key=_typed(state.rng_key))
        # With a guard, the step is compiled as one native function.
        following = run_compiled(each, typed, fuse=True)
        if typed.rng_key is not state.rng_key:
            following = following._replace(rng_key=following.own_key)
        return _with_warnings(engine, following)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Any:
        """The function from `z` to constrained values and deterministic sites."""
        return from_numpyro(self.model, *model_args, **(model_kwargs or {})).report

    def get_diagnostics_str(self, state: State) -> str:
        """What the progress bar shows."""
        return f"{state.choice.engine} engine, {state.num_steps} gradients"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_warm": None}

    def _traced_model(self, args: Any, kwargs: Any, position: Any = None) -> Model:
        target = from_numpyro(self.model, *args, **(kwargs or {}))
        if position is not None:
            _require_position(position, target.init)
            position = jax.tree.map(lambda x: jnp.asarray(x, float), position)
        return as_model(target, position, is_position=True)

    def _warmed(self, args: Any, kwargs: Any, seed: Any, position: Any) -> _Warm:
        name, preconditioner, effort = self._options
        model = self._traced_model(args, kwargs, position)
        call = Call(
            model,
            as_request(name, model.target, None, None, ForwardEventChain()),
            Observers((None, None), model.layout),
            Placement(_WARM_CHAINS, None, None),
            PATIENCE,
            preconditioner=preconditioner,
            effort=effort,
            may_move_start=position is None,
            subsample=False,  # Each step would build the rows' bounds anew.
        )
        prepared = prepare(call, [0] if seed is None else seed.tolist(), False)
        for warning in prepared.warnings:
            reporting.warn(warning)
        tuning = prepared.chains.typed(_spread_out(prepared))
        positions = prepared.warmed.positions.astype(model.start.dtype)
        return _Warm(kwargs, model, prepared.plan, tuning, positions)


def _spread_out(prepared: Prepared) -> Tuning:
    """The tuning with a whole multiple of its spacing, which keeps the step size."""
    step = Costs.of(prepared.chains.engine.model, None).step
    work = step * max(prepared.warmed.gradients_per_draw, 1)
    factor = np.clip(_OVERHEAD // work, 1, _MOST_SPREAD)
    return prepared.warmed.tuning._replace(
        spacing=factor * prepared.warmed.tuning.spacing
    )


def _engine(model: Model, plan: Plan) -> Engine:
    request = as_request("auto", model.target, None, None, ForwardEventChain())
    return engine_for(plan, model, request, Frame(), SHORT_BLOCK, follows_events=False)


def _typed(key: Any) -> Array:
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if is_typed else jax.random.wrap_key_data(key)


def _untraced(function: Callable[[], Any]) -> Any:
    """Run it for real even under `pmap` or `jit`, which a new thread is not under."""
    return in_background(function).result() if is_staging() else function()


def _first_chain(values: tuple[Any, ...], is_batch: int) -> list[Any]:
    """The first chain's share of each value, or None where tracing hides it."""
    first = partial(jax.tree.map, lambda x: np.asarray(x)[(0,) * is_batch])
    return [None if is_traced(value) else first(value) for value in values]


def _require_position(position: Any, like: dict[str, Any]) -> None:
    shapes = {name: np.shape(value) for name, value in like.items()}
    given = isinstance(position, dict) and {k: np.shape(v) for k, v in position.items()}
    if given != shapes:
        raise ValueError(
            "init_params must hold, for each chain, an unconstrained value of every "
            f"continuous latent site. Their shapes are {shapes}."
        )


def _flat(position: Any, warm: _Warm) -> Array:
    _require_position(position, warm.model.target.init)
    return as_position(position)[0].astype(warm.model.start.dtype)


def _with_warnings(engine: Engine, state: State) -> State:
    """The state, after a warning for each chain's first doubt in this run."""
    is_kept = (state.i > state.burn_in) | (state.status != 0)
    news = state.diverging & is_kept & ~state.warned
    arguments = news, state.status, state.tuning, state.counts

    def tell() -> Array:
        # A callback with a declared effect would slow the dispatch of every step.
        warn = partial(_warn, engine)
        return jax.pure_callback(warn, news, *arguments, vmap_method="sequential")

    told = lax.cond(news.any(), tell, lambda: news)
    return state._replace(warned=state.warned | told)


def _warn(engine: Engine, news: Any, *arguments: Any) -> np.ndarray:
    """Warn, and return for which chains. An engine lets a few stalls pass."""
    told = np.array(news)
    for index in map(tuple, np.argwhere(told)):
        chain = partial(lambda i, x: np.asarray(x)[i], index)
        status, tuning, counts = jax.tree.map(chain, arguments)
        counts = {
            n: c[None] if c.ndim else c[None].astype(int) for n, c in counts.items()
        }
        doubts = engine.warnings(tuning, counts)
        if status:
            failure = "A chain failed, so its draws are NaN from there on."
            doubts = [f"{failure} {Status(int(status)).explanation}"]
        for doubt in doubts:
            reporting.warn(doubt)
        reporting.warn_of_violations(Stats.of(counts, status, True, 1.0))
        told[index] = bool(doubts) or counts["violations"].any()
    return told
