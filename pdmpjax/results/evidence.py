"""The evidence, by a bridge from the draws to the map that warm-up has learnt."""

import zlib
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.bridge import bridged
from pdmpjax.driver.record import Record
from pdmpjax.driver.runner import Runner
from pdmpjax.preconditioners import Frame, Preconditioner
from pdmpjax.preconditioners.mixture import Mixture
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.targets.validation import Validator

# Per chain and in all. The first quarter refits the proposal, and the rest judge it.
_FEWEST_PER_CHAIN, _FEWEST_DRAWS, _MOST_DRAWS = 8, 100, 40_000
# Up to so many proposals for each draw, within so many operations.
_MOST_PROPOSALS, _BUDGET = 4, 2e8
_LARGEST_DENSE = 72
# With a larger error, so few points carry the estimate that the error is unsure too.
_POOR = 0.2
_COMPARED = 8


class Evidence(NamedTuple):
    """The log of the density's integral, and its Monte Carlo standard error."""

    value: float
    error: float

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {self.error:.2g}"


class _Proposal(NamedTuple):
    """A mixture of normal densities, in the coordinates of a frame."""

    frame: Preconditioner
    mixture: Mixture

    @property
    def _weights(self) -> np.ndarray:
        weights = self.mixture.weights * self.mixture.used
        return weights / weights.sum()

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        size = self.mixture.centres.shape[1]
        parts = (
            self.mixture.frame(k).forward(rng.normal(size=(number, size)))
            for k, number in enumerate(rng.multinomial(count, self._weights))
        )
        return self.frame.forward(np.concatenate(list(parts)))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        y = self.frame.inverse(x)
        logs = (
            -np.sum(self.mixture.whitened(y) ** 2, axis=-1) / 2 - self.mixture.log_dets
        )
        constant = x.shape[-1] / 2 * np.log(2 * np.pi)
        return logsumexp(logs, -1, self._weights) - constant - self.frame.log_det(y)


def log_evidence(runner: Runner, record: Record, problems: list[str]) -> Evidence:
    """It is the same each time for the same draws."""
    model, draws = runner.chains.engine.model, record.collection.draws
    _require_evidence(model, draws)
    stride = -(-draws[..., 0].size // _MOST_DRAWS)
    draws = draws[:, :: min(stride, draws.shape[1] // _FEWEST_PER_CHAIN)].astype(float)
    rng = np.random.default_rng(zlib.crc32(draws[:, -1].tobytes()))
    draws = model.target.comparable(draws, model.layout)
    early, late = np.split(draws, [draws.shape[1] // 4], axis=1)
    x = late.reshape(-1, late.shape[-1])
    with np.errstate(all="ignore"):
        proposal = _fitted(runner, record, early.reshape(-1, x.shape[1]))
        factor = np.clip(
            _BUDGET / len(x) / (model.cost + x.shape[1]), 1, _MOST_PROPOSALS
        )
        proposals = proposal.drawn(int(factor * len(x)), rng)
        points = np.concatenate([x, proposals])
        # An angle counts over one turn.
        seen = model.target.comparable(points[None], model.layout)[0]
        counts = np.all(np.abs(seen - points)[len(x) :] < 1, axis=1)
        if model.domain is not None:
            counts &= np.all(model.domain.gaps(proposals) > 0, axis=1)
        points[: len(x)] = seen[: len(x)]
        logs = -runner.checker.evaluate(points)[0] - proposal.log_density(points)
    at_draws, at_proposals = logs[: len(x)].reshape(late.shape[:2]), logs[len(x) :]
    value, error = bridged(
        at_draws, np.where(counts & np.isfinite(at_proposals), at_proposals, -np.inf)
    )
    constant, rounding = _lost_constant(model, runner.checker.evaluate, x)
    evidence = Evidence(value + constant, float(np.hypot(error, rounding)))
    _warn_if_poor(evidence, problems)
    return evidence


def _require_evidence(model: Model, draws: np.ndarray) -> None:
    if names := model.target.improper_priors():
        raise ValueError(
            f"The model has no evidence, because the prior of {', '.join(names)} is "
            "improper: its constant is arbitrary. Give it a proper prior."
        )
    if names := list(model.target.integers):
        raise ValueError(
            f"log_evidence needs continuous parameters, and {names} are discrete. Sum "
            "them out, with a mixture or by enumeration."
        )
    if model.target.has_atoms:
        raise ValueError(
            "log_evidence needs a density, and this target has point masses at zero. "
            "Its inclusion probabilities already compare its submodels."
        )
    chains, count, _ = draws.shape
    if count < _FEWEST_PER_CHAIN or chains * count < _FEWEST_DRAWS:
        raise ValueError(
            f"log_evidence needs {_FEWEST_DRAWS} draws, with {_FEWEST_PER_CHAIN} in "
            f"each chain, and this result keeps {count} per chain. Get more with "
            "extend, and sample with keep_draws=True."
        )


def _fitted(runner: Runner, record: Record, x: np.ndarray) -> _Proposal:
    size, frame = x.shape[1], runner.chains.frame_on_host(record.tuning)
    if (modes := record.tuning.settings.get("modes")) is not None:
        known = Frame(*(np.asarray(part, float) for part in modes[:2]))
        frame, start = Frame(), Mixture.of(known, np.log(modes.weights), modes.number)
    else:
        if not record.traits["preconditioned"]:
            frame = Frame(x.mean(axis=0), x.std(axis=0))
        scale = np.eye(size) if size <= _LARGEST_DENSE else np.ones(size)
        start = Mixture.of(
            Frame(np.zeros((1, size)), scale[None]), np.zeros(1), 1, False
        )
    return _Proposal(frame, start.refitted(frame.inverse(x)))


def _lost_constant(model: Model, evaluate: Evaluate, x: Any) -> tuple[float, float]:
    """What the program that was sampled lacks of the user's own, and how exactly."""
    points = x[:: len(x) // _COMPARED].astype(model.start.dtype).astype(float)
    own = Validator(model, with_gradient=False).potentials(points)
    gaps = evaluate(points)[0] - own
    constant = gaps.mean() + model.target.log_normaliser()
    return float(constant), float(gaps.std() / len(gaps) ** 0.5)


def _warn_if_poor(evidence: Evidence, problems: list[str]) -> None:
    if not evidence.error < _POOR:
        reporting.warn(
            f"The log evidence, {evidence}, is poor, and may be off by more than that "
            "error: the posterior is far from the map that warm-up has learnt. Get "
            "more draws with extend, or reparameterise the model."
        )
    if problems:
        reporting.warn(f"The evidence is no better than the draws. {problems[0]}")
