"""The content of a saved fit."""

from __future__ import annotations

from subduck.engines import Statement
from subduck.results.estimate import Estimate
from subduck.results.log import FitLog
from subduck.results.saved.choices import METHOD
from subduck.results.saved.fields import FLOATS, NUMBER, PLAIN, Codec, array, by_name, each, optional, record

ESTIMATE = record(
    Estimate,
    coefficients=FLOATS,
    aliased=array(bool),
    full_root=FLOATS.under("full_fit_covariance_root"),
    sampling_root=FLOATS.under("subsampling_covariance_root"),
    lost_precision=PLAIN,
    dispersion=NUMBER,
    df_resid=PLAIN,
    is_perfect=PLAIN,
    eta_spread=NUMBER,
    nclusters=PLAIN.if_present(),
    least_errors=optional(FLOATS).if_present(),
    error_noise=optional(NUMBER).under("bse_noise").if_present(),
)
# Without the user's own SQL and URLs.
_STATEMENT = Codec(
    record(Statement, step=PLAIN, seconds=PLAIN, rows=PLAIN, shareable_sql=PLAIN.under("sql")).write,
    lambda written: Statement(**{"shareable_sql": written["sql"]} | written),
)
LOG = record(
    FitLog,
    method=METHOD,
    engine=PLAIN,
    cov_type=PLAIN,
    is_exact=PLAIN,
    rows_used=PLAIN,
    missing=by_name(PLAIN),
    scans=PLAIN,
    draws=PLAIN,
    centroids=optional(FLOATS),
    notes=PLAIN,
    statements=each(_STATEMENT),
)
