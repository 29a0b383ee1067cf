import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from pdmpjax.api.simulation import Simulation
from pdmpjax.engines.local.parallel import Parallel
from tests.engines.local import graphs

MODEL = graphs.gaussian(graphs.chain(50))
START = np.zeros(50)

pytestmark = pytest.mark.filterwarnings("ignore:The (ESS|chains disagree)")


@pytest.mark.slow
def test_pauses_do_not_change_the_draws(tmp_path):
    def run(draws, **options):
        return pdmp.sample(MODEL.target, START, 3, 2, draws, warmup=0.1, **options)

    whole, path = run(60), tmp_path / "run"
    part = run(25, checkpoint=path)
    np.testing.assert_array_equal(part.extend(35).draws, whole.draws)
    np.testing.assert_array_equal(
        pdmp.load(path, MODEL.target).extend(35).draws, whole.draws
    )
    stopped = run(None, stop=pdmp.Stop(events=777))
    assert stopped.stats.events.tolist() == [777, 777]
    assert stopped.extend(5).draws.shape[1] == stopped.draws.shape[1] + 5


@pytest.mark.slow
def test_stop_on_ess_with_chains_under_vmap():
    stop = pdmp.Stop(ess=1500)
    result = pdmp.sample(
        MODEL.target, START, 0, 4, stop=stop, warmup=0.2, vectorize=True
    )
    assert 1500 < 4 * result.draws.shape[1] < 20_000
    graphs.assert_gaussian(result.draws, MODEL)


def test_observers_follow_every_event():
    model = graphs.gaussian(graphs.chain(4))
    observers = {"mean": pdmp.observers.Mean()}
    result = pdmp.sample(
        model.target, START[:4], 0, 1, 4000, warmup=0.1, observers=observers
    )
    error = np.sqrt(np.diag(model.covariance) / 1500)
    assert np.all(np.abs(result.observed["mean"][0] - model.mean) < 4.5 * error)


@pytest.mark.parametrize("sampler", [None, pdmp.LocalBouncyParticle(5)])
@pytest.mark.one_in(2)
def test_paths_under_jit_and_vmap(sampler):
    def simulate(key, centre):
        sites = pdmp.Factor(
            lambda x, c: -((x[0] - c) ** 2) / 2, np.arange(20)[:, None], centre
        )
        links = pdmp.Factor(lambda x: -((x[0] - x[1]) ** 2) / 2, graphs.chain(20))
        target = pdmp.FactorTarget([sites, links])
        return pdmp.simulate(target, START[:20], key, sampler, 20_000)

    keys, centres = (
        jax.random.split(jax.random.key(0)),
        np.array([[0.0] * 20, [3.0] * 20]),
    )
    paths = jax.jit(jax.vmap(simulate))(keys, centres)
    assert paths.stats.events.tolist() == [20_000] * 2
    assert not paths.stats.status.any()
    x, v = paths.positions, paths.velocities
    np.testing.assert_allclose(
        x[:, 1:], x[:, :-1] + v[:, :-1] * paths.durations[..., None], atol=1e-9
    )
    turned = np.sum(v[:, 1:] != v[:, :-1], axis=-1)
    assert np.all(turned == (5 if sampler else 1))
    graphs.assert_means(paths.discretize(1000) - centres[:, None], 0.0)


def test_a_path_ends_at_its_duration():
    path = pdmp.simulate(MODEL.target, START, 0, num_events=500, duration=2.5)
    assert 0 < path.stats.events < 500
    np.testing.assert_allclose(path.times[-1], 2.5)


@pytest.mark.slow
def test_kernel_keeps_the_law():
    kernel = pdmp.kernel(MODEL.target, duration=2.0)

    def step(state, key):
        state, stats = kernel.step(key, state)
        return state, (state.position, stats.status + stats.violations)

    keys = jax.random.split(jax.random.key(0), 3000)
    _, (draws, faults) = jax.lax.scan(step, kernel.init(MODEL.mean, 1), keys)
    assert not faults.any()
    graphs.assert_gaussian(draws[None], MODEL)


def test_lowers_for_cuda_with_no_host_call():
    def run(key, x):
        kernel = pdmp.kernel(MODEL.target)
        bouncy = pdmp.LocalBouncyParticle("factors")
        path = pdmp.simulate(MODEL.target, x, key, bouncy, 10)
        return kernel.step(key, kernel.init(x, key))[0].position, path.positions

    exported = jax.export.export(jax.jit(run), platforms=["cuda"])
    assert "callback" not in exported(jax.random.key(0), jnp.zeros(50)).mlir_module()


@pytest.mark.parametrize(
    "sampler", [None, pdmp.LocalBouncyParticle(), pdmp.LocalBouncyParticle("factors")]
)
@pytest.mark.one_in(3)
def test_a_hub_takes_linear_memory_and_renews_few_clocks(sampler):
    size = 5000
    simulation = Simulation(
        graphs.field(graphs.star(size))[0], np.zeros(size), sampler, None
    )
    loop = simulation.chain(simulation.engine(), 1.0).loop
    assert sum(visitor.family.reads.size for visitor in loop._visitors) < 10 * size
    spans = loop._scheduler(in_order=True)._dependents.spans
    assert np.diff(spans).sum() < 10 * size
    assert isinstance(loop._scheduler(in_order=False), Parallel) == (sampler is None)
