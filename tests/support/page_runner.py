"""Run a page of the manual, and write the fits that it made to fits.json, so that a release's can be kept."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np

import subduck


def recording(function, fits):
    def recorded(*arguments, **options):
        fit = function(*arguments, **options)
        fits.append(
            {
                "formula": fit.formula,
                "nobs": fit.nobs,
                "params": fit.params.tolist(),
                "bse": fit.bse.tolist(),
                "subsampling_errors": np.sqrt(np.diag(fit.cov_params("full_fit"))).tolist(),
                "bse_noise": fit.bse_noise,
            }
        )
        return fit

    return recorded


if __name__ == "__main__":
    made = []
    subduck.fit = recording(subduck.fit, made)
    subduck.Plan.finish = recording(subduck.Plan.finish, made)
    runpy.run_path(sys.argv[1], run_name="__main__")
    Path("fits.json").write_text(json.dumps(made, indent=1) + "\n")
