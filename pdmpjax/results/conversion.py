"""Between the record that a host and a file hold, and the pytree that JAX can carry."""

import jax
import numpy as np

from pdmpjax.diagnostics import modes, reporting, stalls
from pdmpjax.diagnostics.findings import Findings
from pdmpjax.diagnostics.mixing import mixing_of
from pdmpjax.driver.collection import Collection
from pdmpjax.driver.fit import DIGEST_LENGTH, Facts, Fit, typed
from pdmpjax.driver.record import Record
from pdmpjax.process import Stats

# What `load` holds against a saved run, beside the model.
_SETTINGS = "sampler", "bound", "observers", "precision"
# The chains whose last points a file keeps, to know their model by.
_WITNESSES = 4


def problems_of(record: Record) -> list[str]:
    """Those that were noted. A checkpoint or an older file has only warm-up's."""
    if "problems" in record.traits:
        return list(record.traits["problems"])
    has_atoms = record.traits["inclusion"]
    mixing = mixing_of(record.collection.draws, has_atoms).warnings(record.layout)
    return [*record.traits["doubts"], *warnings_of_counts(record), *mixing]


def warnings_of_counts(record: Record) -> list[str]:
    run, is_unconstrained = record.collection, record.reported is not None
    stats = Stats.of(run.counts, 0, record.traits["certified"], 1.0)
    place = record.tuning.frame, record.layout, is_unconstrained, run.draws
    found = reporting.violations(stats) + stalls.warnings(run.counts, *place)
    return found + modes.warnings(run.counts, record.tuning.settings)


def as_fit(record: Record) -> Fit:
    run, dtype, problems = record.collection, record.start.dtype, problems_of(record)
    traits, count = record.traits | {"problems": problems}, int(run.num_draws.min())
    status = np.asarray(traits.pop("status", 0 * run.num_draws), np.int32)
    findings = Findings(ok=not problems, warmth=traits.pop("warmth", 0))
    ends = (
        run.draws[:, -1] if run.draws.size else np.tile(record.start, (len(status), 1))
    )
    digest = record.identity.get("model", "").encode().ljust(DIGEST_LENGTH, b"\0")
    settings = {name: record.identity.get(name) for name in _SETTINGS}
    return Fit(
        run.draws,
        record.reported,
        record.observed,
        run.counts,
        status,
        jax.tree.leaves(run.state),
        record.start,
        ends,
        record.tuning,
        typed(findings, dtype, np),
        np.frombuffer(digest, np.uint8),
        np.full(len(status), np.nan, dtype),
        Facts.of(record.layout, count, run.keeps, traits, settings),
        None if run.marks is None else run.marks[:, : run.draws.shape[1]],
    )


def as_record(fit: Fit) -> Record:
    """The record of one fit whose numbers are known, with its problems in words."""
    fit = jax.tree.map(np.asarray, fit)
    facts, findings = fit.facts, fit.findings
    traits, identity = facts.traits, facts.identity
    counts = {name: x.astype(x.dtype.kind + "8") for name, x in fit.counts.items()}
    num_draws = np.full(len(fit.status), facts.num_draws)
    record = Record(
        Collection(fit.state, fit.positions, facts.keeps, num_draws, counts, fit.marks),
        facts.layout,
        fit.start,
        fit.tuning,
        fit.reported,
        fit.observed,
        traits,
        identity,
        facts.num_draws,
        finished=True,
    )
    traits |= {"status": fit.status.tolist(), "warmth": int(findings.warmth)}
    if fit.digest.any():
        identity["model"] = fit.digest.tobytes().decode()
        return record
    identity["witness"] = [x[:_WITNESSES].tolist() for x in (fit.ends, fit.witness)]
    if status := fit.status.max():
        found = [findings.error(status, facts.layout)]
    else:
        traits["doubts"] += findings.lasting_warnings()
        found = [*traits["doubts"], *warnings_of_counts(record)]
        found += findings.mixing.warnings(facts.layout)
    traits["problems"] = list(dict.fromkeys(traits["problems"] + found))
    return record
