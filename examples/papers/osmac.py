"""Wang, Zhu and Ma, "Optimal Subsampling for Large Sample Logistic Regression": the Adult data of section 5.2."""

import study  # isort: skip
import numpy as np
import scipy.stats

from subduck import OSMAC

import datasets

PUBLISHED = {
    "Intercept": (-8.637, 0.116),
    "age": (0.637, 0.016),
    "fnlwgt": (0.065, 0.015),
    "education": (0.878, 0.017),
    "capital_loss": (0.234, 0.013),
    "hours": (0.525, 0.016),
}


def full_fit(repeats):
    fit = study.Table(datasets.adult(), "rich ~ .").full
    return [
        {
            "term": term,
            "ours": round(fit.params[term], 3),
            "paper": estimate,
            "our SE": round(fit.bse[term], 3),
            "paper's SE": error,
        }
        for term, (estimate, error) in PUBLISHED.items()
    ]


def spread(name, published, repeats):
    table = study.Table(datasets.adult(), "rich ~ .")
    if name == "uniform":
        fits = table.fits("uniform", 1_200, 200, repeats)
    else:
        fits = table.fits(OSMAC(name, sampling="replacement", shrinkage=0), 1_000, 200, repeats)
    intercepts = [fit.params["Intercept"] for fit in fits]
    stated = np.median([np.sqrt(fit.cov_params("full_fit").iloc[0, 0]) for fit in fits])
    figures = {"IQR / 1.349": scipy.stats.iqr(intercepts) / 1.349, "SD": np.std(intercepts), "median stated SE": stated}
    return [{"method": name, "paper": published, **{label: round(value, 3) for label, value in figures.items()}}]


SECTIONS = {
    "The fit to all 32,561 rows": (full_fit, [()]),
    "Table 4: the intercept's spread, with a pilot of 200 and 1,000 draws": (
        spread,
        [("uniform", 0.629), ("A", 0.430), ("L", 0.513)],
    ),
}

if __name__ == "__main__":
    study.run(__doc__, SECTIONS, 400)
