import json
import signal
import subprocess
import sys
import time
from collections import namedtuple
from dataclasses import dataclass
from pathlib import Path
from zipfile import ZipFile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.driver import chains, runner
from pdmpjax.results.fingerprint import fingerprint
from pdmpjax.targets import model
from tests.statistics import banana, normal

Point = namedtuple("Point", ["x", "y"])
INIT = {"a": [np.zeros(2), (0.0, 1.0)], "b": {3: 0.0}, "c": Point(0.0, None)}
OBSERVERS = {"batches": pdmp.observers.BatchMeans()}


def nested(position):
    return sum(map(normal, jax.tree.leaves(position)))


def assert_same(a, b):
    assert str(jax.tree.structure(a)) == str(jax.tree.structure(b))
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y, strict=True)


@pytest.fixture(scope="module")
def result():
    return pdmp.sample(nested, INIT, key=0, num_draws=200, observers=OBSERVERS)


def test_a_saved_result_comes_back_whole(result, tmp_path):
    result.save(tmp_path / "run")
    assert [p.name for p in tmp_path.iterdir()] == ["run"]
    loaded = pdmp.load(tmp_path / "run")
    for name in ("draws", "stats", "observed", "tuning", "time"):
        assert_same(getattr(loaded, name), getattr(result, name))
    assert str(loaded.summary()) == str(result.summary())
    with pytest.raises(ValueError, match=r"pdmp\.load\(path, target\)"):
        loaded.extend(5)
    revived = pdmp.load(tmp_path / "run", nested, observers=OBSERVERS)
    assert_same(revived.extend(50).draws, result.extend(50).draws)


def test_format_1_keeps_opening():
    loaded = pdmp.load(Path(__file__).with_name("format_1.npz"))
    expected = json.loads(Path(__file__).with_name("format_1.json").read_text())
    assert loaded.draws["a"][0].tolist() == expected["first"]
    assert loaded.draws["c"].x.tolist() == expected["last"]
    assert loaded.stats.events.tolist() == expected["events"]
    assert loaded.observed["mean"]["b"][3].tolist() == expected["observed"]
    assert isinstance(loaded.draws["a"][1], tuple)
    assert loaded.stats.certified is True


def test_a_model_is_recognised_whatever_is_rewritten_in_it(monkeypatch):
    y = np.linspace(0, 1, 200)

    def regression(x):
        return -jnp.sum((y - x[0]) ** 2) - jax.nn.softplus(x[0])

    rewritten = model.as_model(regression, np.zeros(1))
    expected = fingerprint(rewritten)
    monkeypatch.setattr(model, "REWRITES", None)
    monkeypatch.setattr(model, "with_sums_folded", lambda program: None)
    plain = model.as_model(regression, np.zeros(1))
    assert plain.cost > rewritten.cost
    assert fingerprint(plain) == expected


def test_a_failed_write_leaves_the_old_file(result, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    result.save(path)
    before = path.read_bytes()

    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def newer(path):
    arrays = dict(np.load(path))
    header = {**json.loads(arrays["header"].tobytes()), "format": 99}
    np.savez(
        path, **{**arrays, "header": np.frombuffer(json.dumps(header).encode(), "B")}
    )


SPOILERS = {
    "truncated": (lambda p: p.write_bytes(p.read_bytes()[:-300]), "truncated"),
    "empty": (lambda p: p.write_bytes(b""), "truncated"),
    "text": (lambda p: p.write_text("mu,sigma\n"), "another program"),
    "foreign": (lambda p: np.savez(p, x=np.ones(3)), "another program"),
    "pickle": (lambda p: np.savez(p, header=np.array([{}])), "another program"),
    "newer": (newer, "format 99.*Upgrade"),
}


@pytest.mark.parametrize("case", SPOILERS)
def test_a_bad_file_is_refused_and_untouched(case, result, tmp_path):
    (spoil, message), path = SPOILERS[case], tmp_path / "run.npz"
    result.save(path)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        pdmp.load(path)
    with pytest.raises(ValueError, match=message):
        pdmp.sample(nested, INIT, key=0, checkpoint=path)
    assert path.read_bytes() == before


def test_a_checkpoint_is_for_one_call_only(tmp_path):
    def run(data=(1.0, 2.0), scale=1.0, **options):
        target = lambda x: normal(x - np.array(data)) * scale  # noqa: E731
        options = {"key": 0, "num_draws": 50, "checkpoint": tmp_path / "c", **options}
        return pdmp.sample(target, np.zeros(2), **options)

    first = run()
    before = (tmp_path / "c").read_bytes()
    assert_same(run().draws, first.draws)
    for options, name in [
        ({"data": (1.0, 2.001)}, "model"),
        ({"scale": 1.001}, "model"),
        ({"key": 1}, "key"),
        ({"num_draws": 40}, "num_draws"),
        ({"sampler": pdmp.ZigZag()}, "sampler"),
    ]:
        with pytest.raises(ValueError, match=f"another {name}"):
            run(**options)
    assert (tmp_path / "c").read_bytes() == before


LONG = {"key": 0, "num_draws": 3000, "spacing": 1200.0}
SCRIPT = f"""
import sys, jax, pdmpjax as pdmp
from tests.statistics import banana
jax.config.update("jax_enable_x64", True)
pdmp.sample(banana, [0, 0], checkpoint=sys.argv[1], engine=sys.argv[2], **{LONG})
"""


@pytest.fixture(scope="module", params=["thinning", "adjusted"])
def unbroken(request):
    return pdmp.sample(banana, [0, 0], engine=request.param, **LONG)


@pytest.mark.one_in(2)
def test_a_killed_run_resumes_to_the_very_same_draws(unbroken, tmp_path):
    path, made = tmp_path / "run.npz", 0
    root = Path(__file__).parents[2]
    command = sys.executable, "-c", SCRIPT, path, unbroken.engine
    with subprocess.Popen(command, cwd=root) as process:
        while not made and process.poll() is None:
            time.sleep(0.02)
            made = path.exists() and pdmp.load(path).draws.shape[1]
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert 0 < pdmp.load(path).draws.shape[1] < 3000
    resumed = pdmp.sample(
        banana, [0, 0], checkpoint=path, engine=unbroken.engine, **LONG
    )
    assert_same((resumed.draws, resumed.stats), (unbroken.draws, unbroken.stats))


@pytest.fixture
def foreground():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("foreground")
@pytest.mark.one_in(2)
def test_ctrl_c_returns_the_draws_so_far(unbroken, monkeypatch):
    rounds = chains.Chains.rounds

    def interrupted(self, tuning, *args, **kwargs):
        for count, found in enumerate(rounds(self, tuning, *args, **kwargs)):
            if count == 3 and tuning.spacing == LONG["spacing"]:
                signal.raise_signal(signal.SIGINT)
            yield found

    with monkeypatch.context() as patch:
        patch.setattr(chains.Chains, "rounds", interrupted)
        with pytest.warns(pdmp.SamplingWarning, match="interrupted"):
            partial = pdmp.sample(banana, jnp.zeros(2), engine=unbroken.engine, **LONG)
    made = partial.draws.shape[1]
    assert 0 < made < 3000
    assert_same(partial.extend(3000 - made).draws, unbroken.draws)


@jax.tree_util.register_dataclass
@dataclass
class Own:
    b: jax.Array
    a: jax.Array


def test_init_gives_back_a_class_of_the_users(tmp_path):
    def logdensity(p):
        return normal(p.a - 5) + normal(p.b)

    init, path = Own(jnp.zeros(2), 0.0), tmp_path / "run"
    live = pdmp.sample(logdensity, init, key=0, engine="adjusted")
    live.save(path)
    assert_same(pdmp.load(path, init=init).draws, live.draws)
    again = pdmp.load(path, logdensity, init=init)
    assert_same(again.extend(10).draws, live.extend(10).draws)
    with pytest.raises(TypeError, match="init=init"):
        pdmp.load(path, logdensity)
    with pytest.raises(ValueError, match="shaped like the saved"):
        pdmp.load(path, logdensity, init=Own(0.0, 0.0))


def test_a_file_that_declares_terabytes_is_damaged(result, tmp_path):
    result.save(tmp_path / "sound")
    claim = {"descr": "<f4", "fortran_order": False, "shape": (4, 10**12, 3)}
    with ZipFile(tmp_path / "sound") as sound, ZipFile(tmp_path / "bad", "w") as bad:
        bad.writestr("header.npy", sound.read("header.npy"))
        with bad.open("array_0.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, claim)
    with pytest.raises(ValueError, match="damaged"):
        pdmp.load(tmp_path / "bad")


@pytest.mark.slow
def test_a_resumed_run_checks_the_draws_of_its_checkpoint(tmp_path, monkeypatch):
    def run(**options):
        def logdensity(x):
            return normal(x) + jax.scipy.stats.uniform.logpdf(x, -50, 54.3)

        return pdmp.sample(logdensity, 0.0, key=11, num_draws=100_000, **options)

    def killed(self, draws, thorough):
        if draws.shape[1] > 50_000:
            raise SystemExit
        return require_sound(self, draws, thorough)

    require_sound, unbroken = Checker.require_sound, run()
    assert "wall" in str(unbroken.tuning)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Checker, "require_sound", killed)
        patch.setattr(runner, "_CHECKPOINT_SECONDS", 0)
        patch.setattr(runner, "_CHECKPOINT_SHARE", 0)
        run(checkpoint=tmp_path / "run")
    assert pdmp.load(tmp_path / "run").draws.max() > 4.3
    assert_same(run(checkpoint=tmp_path / "run").draws, unbroken.draws)
