"""`NumPyroKernel`, which takes the place of `NUTS` in NumPyro's own `MCMC`.

`MCMC` compiles one step and knows nothing of a warm-up in windows. So `init` runs that
of `sample`, on the host or under the caller's trace, and the state carries its outcome.
"""

import contextlib
import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import as_position, is_traced, require_positive_number
from pdmpjax.diagnostics import reporting
from pdmpjax.driver.placement import Placement, in_background
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.plan import Plan
from pdmpjax.engines.request import as_request, require_engine
from pdmpjax.interop import numpyro_gibbs as gibbs
from pdmpjax.interop.numpyro_model import from_numpyro, require_numpyro_model
from pdmpjax.interop.numpyro_steps import Start, State, count_shapes, started, stepped
from pdmpjax.interop.numpyro_warnings import with_warnings
from pdmpjax.planning.building import SHORT_BLOCK, engine_for
from pdmpjax.planning.call import Call, Goal
from pdmpjax.planning.preparation import prepare
from pdmpjax.planning.traced_fit import plan_without_host, traced_fit
from pdmpjax.planning.warm_start import WarmStart
from pdmpjax.preconditioners import Frame
from pdmpjax.process.lanes import only_if, select
from pdmpjax.program.compiling.compiled import (
    Compiled,
    is_staging,
    run_compiled,
    without_derivatives,
)
from pdmpjax.results.result import Result, as_warm_start
from pdmpjax.samplers import ForwardEventChain
from pdmpjax.settings import usual_settings
from pdmpjax.targets import Model, as_model
from pdmpjax.targets.integers import refuse_integers
from pdmpjax.warmup.adaptation import spread_out

# `MCMC` does not tell a kernel how many chains it runs. They share these starts.
_WARM_CHAINS = 4
# `MCMC` spends about so much work on each draw, in compiling and in Python. Cheaper
# draws are spread out, by up to the factor that leaves them nearly independent.
_OVERHEAD, _MOST_SPREAD = 2e6, 4


class _Run(NamedTuple):
    """What the chains of one call to `run` share, with that call's `kwargs`."""

    kwargs: Any
    model: Model
    start: Start
    counts: dict[str, Any]

    @staticmethod
    def of(kwargs: Any, model: Model, start: Start) -> "_Run":
        counts = count_shapes(_engine(model, start.plan), start.tuning)
        return _Run(kwargs, model, start, counts)


class NumPyroKernel:
    """A kernel for `numpyro.infer.MCMC`, as in `MCMC(NumPyroKernel(model), ...)`.

    Each run begins with the warm-up of `pdmp.sample`, which its chains share. NumPyro's
    `num_warmup` steps are then only burn-in. See docs/models.md.

    Args:
        model: a NumPyro model.
        engine, preconditioner, warmup, warm_start: as for `pdmp.sample`.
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
        warm_start: Result | None = None,
    ) -> None:
        require_numpyro_model(model, "NumPyroKernel")
        require_engine(engine)
        require_positive_number("warmup", warmup)
        from numpyro.infer.mcmc import MCMCKernel

        MCMCKernel.register(NumPyroKernel)
        self.model = model
        self._options: dict[str, Any] = {
            "engine": engine,
            "preconditioner": preconditioner,
            "effort": warmup,
            "warm_start": as_warm_start(warm_start),
            "expected_draws": 1000 * _WARM_CHAINS,
            "subsample": False,  # Each step would build the rows' bounds anew.
        }
        self._run: _Run | None = None
        self._num_started = 0

    @usual_settings()
    def init(
        self,
        rng_key: Any,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> State:
        """Warm up and start one chain, or one for each key of a batch."""
        keys, init_params = _typed(rng_key), getattr(init_params, "z", init_params)
        # Sequential chains come one by one, with the same dict for the whole run.
        run = self._run
        if run is None or model_kwargs is None or run.kwargs is not model_kwargs:
            seed, first = jax.tree.map(
                lambda x: (x if is_traced(x) else np.asarray(x))[(0,) * keys.ndim],
                (jax.random.key_data(keys), init_params),
            )
            run = self._warmed(model_args, model_kwargs, seed, first, num_warmup)
            self._run, self._num_started = run, 0
        turns = self._num_started + np.arange(keys.size).reshape(keys.shape)
        self._num_started += keys.size
        _, model, start, counts = run
        engine, knows_turn = _engine(model, start.plan), not is_traced(keys)

        def one(key: Array, turn: Array, given: Any) -> State:
            key, start_key = jax.random.split(key)
            if given is not None:
                return started(engine, start, counts, key, _flat(given, model), 0)
            # Parallel chains are traced as one, and differ only in their keys.
            if not knows_turn:
                turn = jax.random.randint(start_key, (), 0, _WARM_CHAINS)
            x = jnp.asarray(start.positions)[turn % _WARM_CHAINS]
            return started(engine, start, counts, key, x, num_warmup)

        # `Gibbs` passes a draw from the prior, which only starts the search.
        given = None if gibbs.is_block(model_kwargs) else init_params
        each = jax.vmap(one) if keys.ndim else one
        args = keys, turns.astype(np.int32), given
        return Compiled(each, *args, borrow=True, quick=True).anywhere(*args)

    @usual_settings()
    def sample(self, state: State, model_args: Any, model_kwargs: Any) -> State:
        """One draw for each chain. It reads the model's arguments anew."""
        model = self._traced_model(model_args, model_kwargs)
        typed = state._replace(rng_key=_typed(state.rng_key))
        if is_block := gibbs.is_block(model_kwargs):
            is_due = gibbs.is_due_for_check(state.i, state.burn_in)
            retuned = partial(self._retuned, model, typed)
            tuning, settled = only_if(is_due, retuned, (state.tuning, state.settled))
            typed = typed._replace(tuning=tuning, settled=settled)
        step = partial(stepped, _engine(model, state.choice), is_block)
        each = jax.vmap(step) if state.i.ndim else step
        following = run_compiled(each, typed, guard=without_derivatives)
        if typed.rng_key is not state.rng_key:
            following = following._replace(rng_key=following.own_key)
        return with_warnings(following, model.layout)

    @usual_settings()
    def refresh(self, state: State, model_args: Any, model_kwargs: Any) -> State:
        """The state for new arguments. A step itself remembers nothing of the old."""
        potential = self._traced_model(model_args, model_kwargs).potential
        at = lambda z: potential(as_position(z)[0])  # noqa: E731
        each = jax.vmap(at) if state.i.ndim else at
        return state._replace(potential_energy=each(state.z))

    def wrap_model(self, wrapper: Callable[..., Any]) -> "NumPyroKernel":
        """A copy whose model is `wrapper(model)`."""
        kernel = copy.copy(self)
        kernel.model = wrapper(self.model)
        return kernel

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Any:
        """The function from `z` to the values that other blocks are conditioned on."""
        return partial(gibbs.constrained, self.model, model_args, model_kwargs)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Any:
        """The function from `z` to constrained values and deterministic sites."""
        return from_numpyro(self.model, *model_args, **(model_kwargs or {})).report

    def get_diagnostics_str(self, state: State) -> str:
        """What the progress bar shows."""
        return f"{state.choice.engine} engine, {state.num_steps} gradients"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_run": None}

    def _traced_model(self, args: Any, kwargs: Any, position: Any = None) -> Model:
        def build() -> Model:
            target = from_numpyro(self.model, *args, **(kwargs or {}))
            remedy = "Use pdmp.sample, or give them a block of NumPyro's Gibbs"
            refuse_integers(target.integers, "by NumPyroKernel", remedy)
            if position is None or gibbs.is_block(kwargs):
                return as_model(target, position)
            _require_position(position, target.init)
            reals = jax.tree.map(lambda x: jnp.asarray(x, float), position)
            return as_model(target, reals, is_position=True)

        if not is_traced(args, kwargs, position):
            # The model may also close over what is being traced.
            with contextlib.suppress(jax.errors.UnexpectedTracerError):
                if not is_traced((model := _untraced(build)).written):
                    return model
        return build()

    def _warmed(
        self, args: Any, kwargs: Any, seed: Any, position: Any, num_warmup: int
    ) -> _Run:
        hides_start = is_traced(position) and not is_traced(args, kwargs)
        model = self._traced_model(args, kwargs, None if hides_start else position)
        if is_block := gibbs.is_block(kwargs):
            gibbs.require_fixed_supports(self.model, args, kwargs, model.target.init)
        options: Any = self._options | {"may_move_start": position is None or is_block}
        if is_traced(model.written, self._options["warm_start"]):
            place = Placement.in_trace(_WARM_CHAINS)
            return _Run.of(
                kwargs, model, _in_trace(Call.of(model, place, **options), _typed(seed))
            )
        entropy = [0] if is_traced(seed) else seed.tolist()
        place = Placement(_WARM_CHAINS, None, None)
        start, warnings = _untraced(
            lambda: _on_host(Call.of(model, place, **options), entropy)
        )
        # A block is tuned anew once the others have left their arbitrary starts.
        for warning in warnings * (not (is_block and num_warmup)):
            reporting.warn(warning)
        return _Run.of(kwargs, model, start)

    def _retuned(self, model: Model, state: State) -> tuple[Tuning, Array]:
        """A block's tuning, checked against the other blocks' present values."""
        x = jnp.tile(as_position(state.z)[0], (_WARM_CHAINS, 1))
        warm = WarmStart(state.choice, state.tuning, model.layout, x[0], x)
        options: Any = dict(self._options, engine=state.choice.engine, warm_start=warm)
        call = Call.of(model, Placement.in_trace(_WARM_CHAINS), **options)
        new = _in_trace(call, jax.random.fold_in(state.rng_key, 0))
        old = state.tuning, state.settled
        return select(new.status == 0, (new.tuning, new.settled), old)


def _on_host(call: Call, entropy: list[int]) -> tuple[Start, list[str]]:
    plan, chains, _, warmed, warnings, _ = prepare(call, entropy, False)
    tuning = spread_out(
        chains.engine, warmed.tuning, warmed.gradients_per_draw, _OVERHEAD, _MOST_SPREAD
    )
    positions = warmed.positions.astype(chains.dtype)
    return Start(plan, chains.typed(tuning), positions), warnings


def _in_trace(call: Call, key: Array) -> Start:
    plan = plan_without_host(call)
    fit = traced_fit(call, plan, Goal(0), key, {}, without_derivatives)
    return Start(plan, fit.tuning, fit.ends, fit.findings.settled, fit.status[0])


def _engine(model: Model, plan: Plan) -> Engine:
    request = as_request("auto", model.target, None, None, ForwardEventChain())
    return engine_for(plan, model, request, Frame(), SHORT_BLOCK, follows_events=False)


def _typed(key: Any) -> Array:
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if is_typed else jax.random.wrap_key_data(key)


def _untraced(function: Callable[[], Any]) -> Any:
    """Run it for real even under `pmap` or `jit`, which a new thread is not under."""
    return in_background(function).result() if is_staging() else function()


def _require_position(position: Any, like: dict[str, Any]) -> None:
    shapes = {name: np.shape(value) for name, value in like.items()}
    given = isinstance(position, dict) and {k: np.shape(v) for k, v in position.items()}
    if given != shapes:
        raise ValueError(
            "init_params must hold, for each chain, an unconstrained value of every "
            f"continuous latent site. Their shapes are {shapes}."
        )


def _flat(position: Any, model: Model) -> Array:
    _require_position(position, model.target.init)
    return as_position(position)[0].astype(model.start.dtype)
