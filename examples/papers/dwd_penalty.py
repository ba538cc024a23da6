"""Why our DWD errors exceed Table 2 of Chen, Dette and Yu: their Algorithm 1 in plain NumPy, with and without a ridge.

subduck fits nothing here. Rows are stored times their sign, so that a margin is `rows @ coefficients`.
"""

import study  # isort: skip
import numpy as np
from scipy.optimize import minimize

import designs

GAMMA, THRESHOLD, ROWS, PILOT = 0.5, 5.9, 500_000, 1_000


def pull(margins):
    """Minus the loss's derivative."""
    return 1 / np.maximum(margins, GAMMA) ** 2


def fit(rows, weights, ridge, start):
    shares = weights / weights.sum()

    def objective(beta):
        margins = rows @ beta
        bent = np.maximum(margins, GAMMA)
        loss = shares @ (1 / bent + (bent - margins) / GAMMA**2)
        return loss + ridge @ beta**2, 2 * ridge * beta - (shares * pull(margins)) @ rows

    return minimize(objective, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-14, "gtol": 1e-8}).x


def total_variance(rows, beta, ridge):
    margins = rows @ beta
    curvature = (margins >= GAMMA) * 2 / np.maximum(margins, GAMMA) ** 3
    bread = np.linalg.inv((rows.T * curvature) @ rows / len(rows) + np.diag(2 * ridge))
    return np.trace(bread @ np.cov(rows.T * pull(margins)) @ bread) / len(rows)


def subsampled_fits(rows, signs, ridge, start, rng):
    in_pilot = np.isin(np.arange(len(rows)), rng.choice(len(rows), PILOT, replace=False))
    pilot, rows, signs = rows[in_pilot], rows[~in_pilot], signs[~in_pilot]
    start = fit(pilot, np.ones(PILOT), ridge, start)
    pulls, middle = pull(rows @ start), rows @ start <= THRESHOLD
    scores, regions = pulls * np.linalg.norm(rows, axis=1), [~middle & (signs == side) for side in (-1, 1)]
    centroids, counts = [rows[region].mean(axis=0) for region in regions], [region.sum() for region in regions]
    totals = np.r_[middle.sum(), signs @ middle, (pulls * middle) @ rows]
    for size in (2_000, 5_000):
        rates = size * scores / scores.sum()
        taken = rng.random(len(rows)) < rates
        weights = np.r_[np.full(PILOT, len(rows)), size / rates[taken]]
        yield f"OSMAC {size}", fit(np.r_[pilot, rows[taken]], weights, ridge, start)

        rates = size * scores * middle / (scores @ middle)
        taken = rng.random(len(rows)) < rates
        weights, g = 1 / rates[taken], np.c_[np.ones(taken.sum()), signs[taken], rows[taken] * pulls[taken, None]]
        weights *= 1 + g @ np.linalg.solve((g.T * weights) @ g, totals - weights @ g)
        weights = np.r_[np.ones(PILOT), weights, counts]
        yield f"MROSS {size}", fit(np.r_[pilot, rows[taken], centroids], weights, ridge, start)


def errors(penalty, repeats):
    table = designs.mross_case(1, ROWS, np.random.default_rng(1))
    signs = 2.0 * table.pop("y").to_numpy() - 1
    rows, ridge = np.c_[np.ones(ROWS), table] * signs[:, None], np.r_[0, np.full(20, penalty)]
    full = fit(rows, np.ones(ROWS), ridge, np.full(21, 0.3))
    variance, found = total_variance(rows, full, ridge), {}
    for seed in range(repeats):
        for name, beta in subsampled_fits(rows, signs, ridge, full, np.random.default_rng(seed)):
            found.setdefault(name, []).append(variance + ((beta - full) ** 2).sum())
    means = {name: study.mean_and_error(values) for name, values in found.items()}
    return [{"penalty": penalty, "all rows": f"{variance:.2g}", **means}]


SECTIONS = {"MSE on Case 1; the paper has 0.00037, 0.0462, 0.0107, 0.0179, 0.00421": (errors, [(0,), (0.01,)])}

if __name__ == "__main__":
    study.run(__doc__, SECTIONS, 100)
