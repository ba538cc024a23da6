"""Yao, Zou and Wang, "Model Constraints Independent Optimal Subsampling Probabilities for Softmax Regression"."""

import study  # isort: skip
import numpy as np
import scipy.special

from subduck import OSMAC, Softmax

import designs


def optimal(criterion):
    return OSMAC(criterion, sampling="replacement", shrinkage=0)


def baseline_share(constraint, published, repeats):
    rng = np.random.default_rng(0)
    frame = designs.frame(rng.standard_normal((10_000, 3)), np.arange(10_000) % 10)
    table = study.Table(frame, "y ~ 0 + .", Softmax(constraint))
    counts = np.array([np.bincount(fit.sample.y) for fit in table.fits(optimal("L"), 1_000, 3_000, repeats)])
    return [
        {
            "constraint": constraint,
            "ours": study.mean_and_error(counts[:, 0] / counts[:, 1:].mean(axis=1)),
            "paper": published,
        }
    ]


def prediction_error(design, repeats):
    table = study.Table(designs.softmax_case(design, np.random.default_rng(0)), "y ~ 0 + .", Softmax())
    x, row = table.frame.drop(columns="y").to_numpy(), {"design": design}

    def probabilities(fit):
        coefficients = fit.params.unstack().reindex(range(6), fill_value=0.0)
        return scipy.special.softmax(x @ coefficients.to_numpy().T, axis=1)

    # The paper's uniform sample is drawn with replacement too. At 13% of the table, Poisson sampling is better.
    settings = {
        "uniform": (OSMAC("L", sampling="replacement", shrinkage=1, pilot="uniform"), 1_000, Softmax()),
        "L, reference 0": (optimal("L"), 1_000, Softmax()),
        "L, reference 5": (optimal("L"), 1_000, Softmax(reference=5)),
        "L, sum": (optimal("L"), 1_000, Softmax("sum")),
        "A, sum": (optimal("A"), 1_000, Softmax("sum")),
        "MSPE": (optimal("MSPE"), 1_000, Softmax()),
    }
    full = probabilities(table.full)
    for name, (method, size, model) in settings.items():
        fits = (table.fit(method, size, 300, seed, model=model) for seed in range(repeats))
        row[name] = study.mean_and_error([((probabilities(fit) - full) ** 2).sum() for fit in fits])
    return [row]


SECTIONS = {
    "Section 2.2: draws of the first class over draws of another, under criterion L": (
        baseline_share,
        [("baseline", round(3 / 89**0.5, 3)), ("sum", 1)],
    ),
    "Section 5.1: squared prediction error. The paper has MSPE least except on 'shifted', and uniform most": (
        prediction_error,
        [(design,) for design in designs.SOFTMAX_DESIGNS],
    ),
}

if __name__ == "__main__":
    study.run(__doc__, SECTIONS, 80)
