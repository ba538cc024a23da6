"""The first part of an updatable fit: an ordinary fit, whose sample is kept, and a pass that sums all its rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from subduck.engines import Engine
from subduck.errors import ArgumentError
from subduck.fitting.finish import finish
from subduck.fitting.route import route_result
from subduck.fitting.sum_limits import checked_columns
from subduck.fitting.task import Task
from subduck.fitting.updates.clusters import hashing_of, with_stable_labels
from subduck.fitting.updates.drawing import is_too_large, scheme_for, thinned
from subduck.fitting.updates.parts import Parts, Sample, from_raw_of
from subduck.fitting.updates.reading import Reading
from subduck.fitting.updates.saved import write_state
from subduck.fitting.updates.state import State
from subduck.fitting.updates.summing import WayPlan, sum_part
from subduck.formula.record import Formula
from subduck.methods.base import PilotFit
from subduck.profiling.probe import Probe
from subduck.profiling.profile import estimated_counts
from subduck.queries.source import Source
from subduck.results.fit import Fit
from subduck.sampling.table import LiveTable
from subduck.settings import Settings


def fit_updatable(engine: Engine, source: Source, formula: Formula, settings: Settings, reading: Reading) -> Fit:
    if formula.absorbed:
        raise ArgumentError(
            f"updatable=True does not go with an absorbed factor. Leave it out, or write {formula.with_dummies}."
        )
    settings.require_smooth_known_loss("updatable=True")
    hashing = hashing_of(engine, source, formula)
    source = with_stable_labels(source, formula)
    result = route_result(Task(Probe(engine, source), formula, settings))
    estimation, rows = result.estimation, result.sample
    assert rows is not None
    design, tally = estimation.design, estimation.tally
    table = LiveTable(engine, source, design, settings, tally.fitted_rows, settings.rng("update"))
    basis = design.basis(rows)
    columns = checked_columns(settings, design, basis, tally.fitted_rows)
    counts = estimation.estimate.nclusters
    if len(counts) == 2:
        counts = (*counts, min(math.prod(counts), tally.fitted_rows))
    ways = [WayPlan.of(settings, columns, clusters, None) for clusters in counts]
    centre = from_raw_of(basis) @ design.parameters(estimation.coefficients)
    summed = sum_part(table, basis, columns, centre, ways, tally.fitted_rows)
    cluster_ids = np.array(result.sample_clusters, np.int64).reshape(len(ways), len(rows))
    sample = Sample(replace(rows, carried={}), basis.predictors(centre) + rows.offset, cluster_ids)
    if is_too_large(sample, table):
        pilot = PilotFit(design, settings.model, rows, basis, centre)
        scheme, _ = scheme_for(table, pilot, estimated_counts(rows, design, settings.model))
        sample = thinned(sample, scheme, table, basis)
    parts = Parts(design, estimation.coefficients, sample, summed.sums, replace(tally, checksum=None))
    ledger = reading.recorded(tally.table_rows, summed.fingerprint)
    # The old rows cannot be read again, so an update is held to the tolerance and not to that of an exact fit.
    state = State(replace(settings, exact=False), parts, ledger, hashing, write_state)
    return finish(engine, source, result, state=state)
