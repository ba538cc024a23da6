"""Tables on which a sample easily misleads, and their exact fit by Newton's method on differences of the loss."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.stats
from scipy.special import expit, gammaln, log_expit, log_ndtr, logsumexp

import subduck

from references import margin_loss
from tables import BINARY, MODELS, compound_poisson, fit_and_warnings

ORDERED = ("cumulative", "adjacent", "continuation")
# The first ten take turns by seed. These are asked for by name, so that a seed keeps its table.
BY_NAME = tuple(MODELS)[10:]
OTHER_LINKS = ("probit", "cloglog")
IN_TURN = tuple(MODELS)[:10]


@dataclass
class Case:
    table: pd.DataFrame
    model: str
    options: dict
    traits: list

    @property
    def formula(self):
        return "y ~ " + " + ".join(column for column in self.table if column not in ("y", "w"))


def _column(rng, kind, rows):
    if kind == "pareto":
        return np.floor(rng.pareto(rng.uniform(1.1, 2.5), rows))
    if kind == "lognormal":
        return rng.lognormal(0, rng.uniform(1, 2.5), rows)
    return 1.0 * (rng.random(rows) < rng.choice([0.003, 0.1])) if kind == "flag" else rng.standard_normal(rows)


def _outcome(rng, model, eta, noise, rare):
    rows = len(eta)
    if model in (*BINARY, *OTHER_LINKS):
        return 1 * (rng.random(rows) < expit(eta + (np.log(rare) if rare else -1)))
    if model == "binomial":
        return rng.binomial(4, expit(eta + (np.log(rare) if rare else -1) + np.sqrt(noise) * rng.normal(size=rows))) / 4
    if model == "tweedie":
        return compound_poisson(rng, 100 * np.exp(eta), 20 * noise / (rare or 1))
    if model in ("poisson", "negative_binomial"):
        return rng.poisson(np.exp(eta) * (rare or 1) * rng.gamma(1 / noise, noise))
    if model == "gamma":
        return rng.lognormal(eta, np.sqrt(noise).clip(0, 1.8))
    if model == "gaussian":
        return 1.0 * (rng.random(rows) < rare) if rare else eta + noise * (rng.lognormal(0, 1, rows) - np.exp(0.5))
    return np.digitize(eta + rng.logistic(size=rows), [-0.5, -np.log(rare) if rare else 1])


def draw(seed, rows=100_000, model=None):
    rng, model = np.random.default_rng([11, seed]), model or IN_TURN[seed % len(IN_TURN)]
    traits = [rng.choice(["pareto", "lognormal"]), *rng.choice(["pareto", "lognormal", "normal", "flag"], 2)]
    table = pd.DataFrame({f"x{at}": _column(rng, kind, rows) for at, kind in enumerate(traits)})
    # Half of the effects are null. The others flatten out, as those of skewed columns do.
    eta = np.arcsinh(table.to_numpy()) @ (rng.normal(0, 0.3, 3) * rng.integers(0, 2, 3))
    noise, rare, options = np.full(rows, 0.5), None, {"model": model}
    if rng.random() < 0.4:
        traits.append("noisy small levels")
        level = rng.choice(5, rows, p=[0.6, 0.3, 0.08, 0.015, 0.005])
        table["g"] = np.array(list("abcde"))[level]
        eta, noise = eta + rng.normal(0, 0.3, 5)[level], np.array([0.5, 0.5, 1, 20, 5])[level]
    elif rng.random() < 0.5 and model != "gamma":
        traits.append("rare outcome")
        rare = rng.choice([4e-4, 3e-3])
    table["y"] = _outcome(rng, model, eta, noise, rare)
    if rng.random() < 0.7:
        traits.append("far rows")
        for row in rng.choice(rows, rng.integers(1, 5), replace=False):
            column = f"x{rng.integers(3)}"
            table.loc[row, column] = rng.choice([-1, 1]) * 10 ** rng.uniform(1.3, 4.7)
            table.loc[row, "y"] = rng.choice(table.y.quantile([0, 0.5, 0.9999], "nearest").to_numpy())
    if rng.random() < 0.3:
        traits.append("heavy weights")
        table["w"] = np.ceil(rng.pareto(1.1, rows))
        options |= {"weights": "w", "weight_type": "frequency"}
    if rng.random() < 0.5 or model in ("dwd", "squared_hinge"):
        options["cov_type"] = "robust"
    return Case(table, model, options, [str(trait) for trait in traits])


def add_twin_columns(table, seed):
    """Two columns that are nearly the same, but for a few rows that are ordinary in each."""
    rng = np.random.default_rng([5, seed])
    first = rng.standard_normal(len(table))
    second = first + 10 ** rng.uniform(-3, -1) * rng.standard_normal(len(table))
    for row in rng.choice(len(table), rng.integers(1, 6), replace=False):
        second[row] = -first[row] + rng.choice([-2, 2])
    table.insert(3, "x3", first)
    table.insert(4, "x4", second)


def _loss(model, eta, y):
    """Per row, from each model's definition. eta is (K, n), and three classes have K = 2."""
    if model in ("dwd", "squared_hinge"):
        return margin_loss(model, (2 * y - 1) * eta[0])
    if model == "logistic":
        return -log_expit((2 * y - 1) * eta[0])
    if model == "probit":
        return -log_ndtr((2 * y - 1) * eta[0])
    if model == "cloglog":
        hazard = np.exp(eta[0])
        return np.where(y > 0, np.where(eta[0] < -30, -eta[0], -np.log(-np.expm1(-hazard))), hazard)
    if model == "poisson":
        return np.exp(eta[0]) - y * eta[0]
    if model == "binomial":
        return -y * log_expit(eta[0]) - (1 - y) * log_expit(-eta[0])
    if model == "tweedie":
        # A far row without a loss would be 0 times infinity.
        return 2 * np.exp(eta[0] / 2) + 2 * y * np.exp(np.where(y > 0, -eta[0] / 2, 0))
    if model == "negative_binomial":
        return -log_expit(-eta[0]) - y * log_expit(eta[0])
    if model == "gamma":
        return y * np.exp(-eta[0]) + eta[0]
    if model == "gaussian":
        return (eta[0] - y) ** 2 / 2
    first, second = eta
    if model == "cumulative":
        middle = log_expit(second) + log_expit(-first) + np.log(-np.expm1(first - second))
        logs = [log_expit(first), middle, log_expit(-second)]
    elif model == "continuation":
        logs = [log_expit(first), log_expit(-first) + log_expit(second), log_expit(-first) + log_expit(-second)]
    else:
        logits = [0 * first, first, second] if model == "softmax" else [first + second, second, 0 * first]
        logits = np.array(logits) - np.choose(y, logits)
        return logsumexp(logits, axis=0)
    return -np.choose(y, logs)


def _derivatives(model, eta, y, step=1e-4):
    if model == "squared_hinge":
        # With a rare outcome, nearly all rows lie within a step of the kink.
        short = np.maximum(1 - (2 * y - 1) * eta, 0)
        return -2 * (2 * y - 1) * short, 2.0 * (short > 0)[None]
    unit = step * np.eye(len(eta))[:, :, None]
    here = _loss(model, eta, y)
    up, down = (np.array([_loss(model, eta + sign * move, y) for move in unit]) for sign in (1, -1))
    bends = up + down - 2 * here
    curvature = np.eye(len(eta))[:, :, None] * bends
    if len(eta) == 2:
        both = _loss(model, eta + step, y) + _loss(model, eta - step, y) - 2 * here
        curvature[0, 1] = curvature[1, 0] = (both - bends.sum(axis=0)) / 2
    # Where the loss is a straight line, rounding would pass for curvature.
    curvature *= np.abs(bends).sum(axis=0) > 1e-14 * np.abs(here) * (model != "gaussian")
    return (up - down) / (2 * step), np.ones_like(curvature) if model == "gaussian" else curvature / step**2


def _designs(case):
    """(K, n, d): each predictor's derivative by the parameters, in the order of `params`."""
    x = pd.get_dummies(case.table.drop(columns=["y", "w"], errors="ignore"), drop_first=True).to_numpy(float)
    one, zero = np.ones((len(x), 1)), np.zeros((len(x), 1))
    if case.model in ORDERED:
        return np.array([np.hstack([one, zero, x]), np.hstack([zero, one, x])])
    x = np.hstack([one, x])
    return np.array([np.hstack([x, 0 * x]), np.hstack([0 * x, x])]) if case.model == "softmax" else x[None]


def exact_fit(case, start=None, clusters=None):
    """The estimate and its standard errors. None if there is no minimum. The loss is convex, so any start will do."""
    model, y, designs = case.model, case.table.y.to_numpy(), _designs(case)
    w = case.table.w.to_numpy() if "w" in case.table else np.ones(len(y))
    scale = np.sqrt((designs**2).mean(axis=(0, 1)))
    designs = designs / scale

    def gram(matrices):
        pairs = np.ndindex(len(designs), len(designs))
        return sum((designs[k].T * (w * matrices[k, m])) @ designs[m] for k, m in pairs)

    def total_loss(parameters):
        return w @ _loss(model, designs @ parameters, y)

    b = np.zeros(len(scale))
    b[:2] = scale[:2] * ([-1, 1] if model == "cumulative" else [-0.6 * (model == "dwd"), 0])
    with np.errstate(all="ignore"):
        b = b if start is None else min(b, np.asarray(start) * scale, key=total_loss)
        for _ in range(200):
            residuals, curvature = _derivatives(model, designs @ b, y)
            gradient, hessian = np.einsum("knd,kn->d", designs, w * residuals), gram(curvature)
            step = np.linalg.solve(hessian + 1e-12 * np.eye(len(b)), gradient)
            meat, before, length = gram(residuals[:, None] * residuals), total_loss(b), 1.0
            noise = w @ residuals[0] ** 2 / w.sum() if model == "gaussian" else 1
            # A far row that is still sliding outwards holds up Newton's steps, which then look small.
            sliding = np.abs(designs @ step)[:, np.abs(residuals).sum(axis=0) > 0].max() > 0.01
            if gradient @ step < 1e-6 * noise and not sliding:
                break
            while not total_loss(b - length * step) <= before + 1e-13 * abs(before) and length > 1e-30:
                length /= 2
            b -= length * step
        else:
            return None
    bread = np.linalg.inv(hessian + 1e-12 * np.eye(len(b)))
    if clusters is not None:
        totals = pd.DataFrame(np.einsum("knd,kn->nd", designs, w * residuals)).groupby(clusters).sum().to_numpy()
        correction = len(totals) / (len(totals) - 1) * (w.sum() - 1) / (w.sum() - len(b))
        covariance = correction * bread @ totals.T @ totals @ bread
    elif case.options.get("cov_type") == "robust":
        # A binomial row's weight is its trials, and not its copies.
        covariance = bread @ (gram(w * residuals[:, None] * residuals) if model == "binomial" else meat) @ bread
    elif model in ("tweedie", "negative_binomial"):
        eta = designs @ b
        information = np.exp(eta.clip(-200, 200) / 2) if model == "tweedie" else expit(eta)
        dispersion = w @ (residuals[0] ** 2 / information[0]) / (w.sum() - len(b)) if model == "tweedie" else 1
        covariance = dispersion * np.linalg.inv(gram(information[None]))
    elif model in OTHER_LINKS:
        eta = (designs @ b).clip(-700, 6 if model == "cloglog" else 700)
        with np.errstate(all="ignore"):
            if model == "probit":
                information = np.exp(2 * scipy.stats.norm.logpdf(eta) - log_ndtr(eta) - log_ndtr(-eta))
            else:
                information = np.exp(eta) * (np.exp(eta) / np.expm1(np.exp(eta)))
        covariance = np.linalg.inv(gram(information[None]))
    elif model in ("gamma", "gaussian"):
        dispersion = w @ residuals[0] ** 2 / (w.sum() - len(b))
        covariance = dispersion * np.linalg.inv(gram(np.ones_like(curvature)))
    else:
        covariance = bread
    if np.linalg.eigvalsh(hessian)[0] < 1e-9:
        return None
    return b / scale, np.sqrt(np.diag(covariance)) / scale


def lacks_a_class(case):
    """Whether some flag or level never has one of the outcome's classes."""
    table = case.table
    y = table.y > 0 if case.model in ("poisson", *BY_NAME) else table.y
    groups = [table[name] if name == "g" else table[name] == 1 for name in table if table[name].nunique() < 10]
    return any(y.groupby(group).nunique().min() < y.nunique() for group in groups if group.name != "y")


def faults(fit, params, errors, refined=True):
    """In what ways the fit claims more than it has. `errors` are those of the fit to all rows."""
    away = np.abs(fit.params.to_numpy() - params) / errors
    own = np.sqrt(np.diag(fit.cov_params("full_fit")))
    ratios = np.sqrt(fit.bse.to_numpy() ** 2 - own**2) / errors
    checks = {
        f"{away.max():.2f} standard errors off": away.max() <= 2 or not refined,
        f"{(away / (own / errors + 0.004)).max():.1f} of its own errors off": (away <= 5 * own / errors + 0.02).all(),
        f"errors {ratios.min():.2f} to {ratios.max():.2f} of the exact": (np.abs(ratios - 1) <= 0.25).all(),
    }
    return [fault for fault, passed in checks.items() if not passed]


def faults_in_alpha(case, fit):
    """Counts with any alpha are, but for their weight, those of alpha 1 that are alpha times as large."""
    alpha, table = fit.model.alpha, case.table
    scaled = Case(table.assign(y=alpha * table.y), case.model, case.options, case.traits)
    shift = np.log(alpha) * (fit.params.index == "Intercept")
    params, errors = exact_fit(scaled, fit.params + shift)
    params -= shift
    errors *= 1 if case.options.get("cov_type") == "robust" else np.sqrt(alpha)
    eta, y, weights = _designs(case)[0] @ params, table.y.to_numpy(), np.asarray(table.get("w", 1))

    def loss(log_alpha):
        """In logs throughout, since a far row's mean may overflow."""
        size, log_odds = np.exp(-log_alpha), eta + log_alpha
        terms = gammaln(y + size) - gammaln(size) + size * log_expit(-log_odds) + y * log_expit(log_odds)
        return -np.sum(weights * terms)

    best = scipy.optimize.minimize_scalar(loss, bounds=np.log(alpha) + np.array([-0.1, 0.1]), options={"xatol": 1e-6}).x
    return faults(fit, params, errors) + [f"alpha {alpha} and not {np.exp(best)}"] * int(
        abs(best - np.log(alpha)) > 2e-3
    )


def judged(case, seed, data=None, **options):
    """Fit the case, from `data` if given. Return its verdict and the fit, and fail if that is silently wrong."""
    data = case.table if data is None else data
    try:
        fit, warned = fit_and_warnings(case.formula, data, seed=seed, **case.options, **options)
    except subduck.SeparationError:
        assert lacks_a_class(case) or exact_fit(case) is None, seed
        return "refused", None
    if warned:
        return "warned", fit
    exact = exact_fit(case, fit.params)
    assert exact is not None, seed
    assert faults(fit, *exact) == [], (seed, case.model, case.traits)
    return "honest", fit
