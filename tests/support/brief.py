"""The tests that `--brief` keeps, so that CI ends in time. It keeps every statistical test with its seeds."""

import zlib
from collections import Counter

# A fit takes seconds on Trino and Spark. There, one test of each kind of statement stands for the others.
ON_SLOW_ENGINES = {
    "test_a_quantile_on_every_engine",
    "test_absorbed_factors",
    "test_awkward_names_and_levels",
    "test_both_scales_equal_statsmodels",
    "test_clusters_of_every_type_are_told_apart",
    "test_effects_by_segment_on_every_engine",
    "test_every_engine_gives_that_answer",
    "test_every_function_and_transform",
    "test_groups_on_every_engine",
    "test_null_nan_and_infinity",
    "test_plain_times_and_dates_ignore_the_session",
    "test_segments_equal_scikit_learn_on_every_engine",
    "test_selects_staging_and_writing",
    "test_the_terms_equal_pandas_and_predict_alike_everywhere",
    "test_the_zone_of_the_fit_holds_in_any_later_session",
    "test_a_failing_row_leaves_the_table",
    "test_a_table_is_written_onto_itself",
    "test_a_url_never_shows_its_password_or_sends_it_without_tls",
    "test_transactions_are_left_as_they_were",
    "test_types",
}
# These take a minute or so each, and smaller tests check the same things.
_LEFT_OUT = {
    "test_threads_on_a_duckdb_connection[500]",
    "test_equal_to_pyfixest[poisson-flights]",
    "test_equal_to_pyfixest[logistic-flights]",
}
# Of a slow test or one on a server that has at least so many cases, a fixed third is kept.
# A test that is marked `slow(whole=True)` keeps all its cases.
_LARGE_GRID = 10


def kept(items):
    def markers_of(item):
        return frozenset(marker.name for marker in item.iter_markers())

    def grid_of(item):
        return item.path, item.originalname, markers_of(item)

    cases = Counter(map(grid_of, items))

    def is_kept(item):
        markers = markers_of(item)
        if markers & {"trino", "connect"}:
            return item.originalname in ON_SLOW_ENGINES
        if item.name in _LEFT_OUT:
            return False
        if "statistical" in markers or not markers & {"slow", "servers"}:
            return True
        if any(marker.kwargs.get("whole") for marker in item.iter_markers("slow")):
            return True
        return cases[grid_of(item)] < _LARGE_GRID or zlib.crc32(item.name.encode()) % 3 == 0

    return list(filter(is_kept, items))
