"""Files of many fits and of updatable fits, as they were first written in format 2. They are never written again."""

import numpy as np
import pandas as pd

import subduck

from paths import FIXTURES
from references import assert_equals, distances, glm, rms

FOLDER = FIXTURES / "version2"
ROWS = pd.read_parquet(FOLDER / "many_rows.parquet")


def test_saved_groups_keep_their_fits_failures_and_predictions():
    fits = subduck.load(FOLDER / "grouped_fits.json")
    assert list(fits.failures) == [("y ~ x + g", 2)]
    assert isinstance(fits.failures["y ~ x + g", 2], subduck.DataError)
    assert len(fits) == 5
    for (formula, shop), fit in fits.items():
        rows = ROWS[ROWS.shop == shop]
        reference = glm(formula, rows)
        assert_equals(fit, reference.params, reference.bse)
        if shop < 2:
            np.testing.assert_allclose(fits.predict(rows)[formula], reference.fittedvalues, atol=1e-4)


def test_saved_formulas_keep_their_fits():
    fits = subduck.load(FOLDER / "several_fits.json")
    assert list(fits) == ["y ~ x", "late ~ x"]
    for formula, fit in fits.items():
        reference = glm(formula, ROWS)
        assert_equals(fit, reference.params, reference.bse)


def test_a_saved_updatable_fit_goes_on():
    """It has read a file of the first 2,000 rows, and then a frame of 1,000."""
    fit = subduck.load(FOLDER / "updatable_fit.json").update(ROWS[3_000:])
    reference = glm("late ~ x + g", ROWS, cov_type="cluster", cov_kwds={"groups": ROWS.site})
    assert fit.nobs == len(ROWS)
    assert rms(distances(fit, reference)) <= 1.3 * fit.gap + 0.02
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=0.03)
