"""The figures of the cost model that chooses a fit's sizes. `sampling/sizes.py` has its formulas."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Floor:
    """The fewest rows that a sample needs for steady standard errors."""

    rows: int
    per_parameter: int

    def of(self, parameters: int) -> int:
        return max(self.rows, self.per_parameter * parameters)


@dataclass(frozen=True)
class Costs:
    """What the parts of a fit cost, and how small and how large its samples may be."""

    # Fetching and fitting a row takes as long as scanning this many, and a little more for each number in the row.
    scanned_rows_per_sampled_row: float = 12.0
    scanned_rows_per_sampled_number: float = 0.1
    # It takes as long as adding this many terms to a scan's sums.
    sums_per_sampled_row: float = 2_000.0
    # Up to so many sums a row, summing the covariance costs no more than about two scans, and ends the matter.
    cheap_sums: int = 300
    # Writing, planning and solving one more scan takes as long as fetching and fitting this many rows.
    rows_per_statement: float = 20_000.0
    # The rows in a row group of DuckDB. Reading any part of one costs the whole, so a slice is made of such blocks.
    block_rows: int = 122_880

    # A smaller sample saves no noticeable time.
    floor: Floor = Floor(rows=5_000, per_parameter=40)
    # A scan that has paid for the Hessian should not be followed by a pass to steady the errors.
    floor_with_hessian: Floor = Floor(rows=20_000, per_parameter=400)
    floor_with_hessian_and_meat: Floor = Floor(rows=20_000, per_parameter=2_500)
    # Nor should a scan that has paid for a slice.
    floor_after_slice: Floor = Floor(rows=20_000, per_parameter=200)
    # A quantile's scan draws so many rows near the plane for the density, so many for the meat, and so many uniformly
    # for the residuals' spread. They leave the errors a noise of about 2%.
    quantile_window: Floor = Floor(rows=20_000, per_parameter=3_000)
    quantile_meat: Floor = Floor(rows=10_000, per_parameter=400)
    quantile_uniform: int = 5_000
    # With so many uniform rows, another seed hardly changes the windows of an exact fit.
    quantile_uniform_if_exact: int = 100_000
    # This gives a clustered error a noise of 0.8%, as much as the buckets do.
    rows_with_clusters: int = 25_000
    # The sample that an updatable fit keeps has this many numbers, unless a wide model needs more rows.
    kept_values: int = 1_000_000
    # And its totals by cluster have at most about this many, for each way.
    kept_cluster_values: int = 150_000
    # An automatic sample holds no more numbers than this. Beyond it, more scans make up the accuracy.
    most_values: int = 25_000_000

    def quantile_rows(self, parameters: int, *, is_exact: bool) -> int:
        """Return about how many rows a quantile's scan draws for its standard errors."""
        uniform = self.quantile_uniform_if_exact if is_exact else self.quantile_uniform
        return self.quantile_window.of(parameters) + self.quantile_meat.of(parameters) + uniform
