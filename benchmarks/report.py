"""The benchmark's medians as Markdown tables and charts, and their places in the manual."""

import re
from pathlib import Path

import numpy as np

import workloads

ROOT = Path(__file__).parents[1]
OURS = ("subduck", "fit_many", "quantile", "fit_path")
FLOORS = ("floor", "tuned floor")
PEERS = ("renew-glm", "hdfe-stream", "glum", "pyfixest", "duckreg", "statsmodels", "lbfgs", "newton-cholesky")
HEADLINES = {
    "main": "10M rows of 20 continuous columns",
    "sorted-y": "The same, sorted by the outcome",
    "trend": "A lake of 10M rows with a trend",
    "panel": "A panel of 100,000 units by 100 months",
    "log": "An experiment's log of 50M rows",
}
# The workloads that have tables of their own in the manual.
SECTIONS = {"many fits": ("groups", "groups-linear", "outcomes", "update"), "quantiles and paths": ("quantile", "path")}
OUR_COLOUR, PEER_COLOUR = "#e8833a", "#1f4e79"


def table(rows):
    """Markdown. "x subduck" is the time over that of subduck at its defaults on the same workload."""
    formats = {
        "seconds": "{:.2f}",
        "quickest": "{:.2f}",
        "slowest": "{:.2f}",
        "ratio": "{:.2f}",
        "gigabytes": "{:.2f}",
        "distance": "{:g}",
        "passes": "{:.0f}",
        "fetched": "{:.2%}",
        "runs": "{}",
    }
    lines = [
        "| Workload | Contender | Seconds | Quickest | Slowest | x subduck | Peak GB | Distance | Passes | Fetched "
        "| Runs |",
        "|---|---|" + "--:|" * 9,
    ]
    ours = {row["workload"]: row["seconds"] for row in rows if row["contender"] in OURS}
    previous = None
    for row in rows:
        row = row | {"ratio": row["seconds"] / ours.get(row["workload"], np.nan)}
        # Rounded apart from its format, which would write 690 as 6.9e+02.
        row["distance"] = float(f"{row.get('distance', np.nan):.2g}")
        title = getattr(workloads.WORKLOADS.get(row["workload"]), "title", "`subduck --help`")
        cells = (form.format(row[key]) if np.isfinite(row.get(key, np.nan)) else "" for key, form in formats.items())
        contender = row["contender"] + (", stopped unfinished" if row.get("stopped") else "")
        lines.append(f"| {title if title != previous else ''} | {contender} | {' | '.join(cells)} |")
        previous = title
    return "\n".join(lines)


def _is_just_above(other, row):
    return 1 / 2 < other["seconds"] / row["seconds"] < 2 and 1 < other.get("distance", 0) / row["distance"] < 1.5


def plot_errors(rows, path):
    import matplotlib.pyplot as plt

    rows = [
        row | {"contender": "subduck, tolerance=1e-3"} if row["workload"] == "tight" else row
        for row in rows
        if (row["workload"], row["contender"]) == ("tight", "subduck")
        or (row["workload"] == "main" and row["contender"] not in ("floor", "0.2.0"))
    ]
    figure, axis = plt.subplots(figsize=(8, 5), layout="constrained")
    for row in rows:
        if row["contender"] == "tuned floor":
            axis.axvline(row["seconds"], color="0.6", linestyle=":")
            axis.annotate(
                " reading every column", (row["seconds"], 0.02), xycoords=("data", "axes fraction"), color="0.4"
            )
            continue
        point, colour = (row["seconds"], max(row["distance"], 1e-4)), OUR_COLOUR if "passes" in row else PEER_COLOUR
        axis.plot(*point, "o", color=colour)
        offset = (6, -10 if any(_is_just_above(other, row) for other in rows) else 5)
        axis.annotate(row["contender"], point, offset, textcoords="offset points", color=colour, fontsize=9)
    axis.axhline(0.3, color="0.6", linewidth=0.8)
    axis.set(
        xscale="log",
        yscale="log",
        xlabel="seconds from the Parquet file to coefficients",
        title="10M rows, 20 columns: subduck's methods (orange) and peers (blue)",
    )
    axis.set_ylabel("distance from the exact fit, in standard errors\n(drawn at 0.0001 if smaller)")
    axis.margins(x=0.2, y=0.1)
    figure.savefig(path, dpi=110)


def headlines(rows):
    """Yield each headline workload's title, with the rows of the quickest floor, subduck and the quickest peer."""
    for name, title in HEADLINES.items():
        own = sorted((row for row in rows if row["workload"] == name), key=lambda row: row["seconds"])
        floor, ours, peer = (next(row for row in own if row["contender"] in kind) for kind in (FLOORS, OURS, PEERS))
        yield title, floor, ours, peer


def _distance(row):
    if row["distance"] < 1e-6:
        return "0"
    return np.format_float_positional(row["distance"], precision=2, fractional=False, trim="-")


def headline_table(rows):
    lines = [
        "| Table | Floor | subduck | Fastest peer | Distance of subduck | Distance of the peer |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for title, floor, ours, peer in headlines(rows):
        times = f"{floor['seconds']:.2f} | **{ours['seconds']:.2f}** | {peer['seconds']:.2f} ({peer['contender']})"
        lines.append(f"| {title} | {times} | {_distance(ours)} | {_distance(peer)} |")
    return "\n".join(lines)


def plot_headlines(rows, path):
    import matplotlib.pyplot as plt

    titles, floors, ours, peers = zip(*headlines(rows), strict=True)
    figure, axis = plt.subplots(figsize=(8, 4.5), layout="constrained")
    places = np.arange(len(titles))
    for shift, kind, colour in ((-0.27, floors, "0.7"), (0, ours, OUR_COLOUR), (0.27, peers, PEER_COLOUR)):
        bars = axis.barh(places + shift, [row["seconds"] for row in kind], 0.25, color=colour)
        labels = [f"{row['contender'].removeprefix('tuned ')}, {row['seconds']:.2f}" for row in kind]
        axis.bar_label(bars, labels, padding=3, fontsize=9)
    axis.set_yticks(places, titles)
    axis.invert_yaxis()
    axis.set_xlabel("seconds from Parquet to coefficients")
    axis.margins(x=0.26)
    axis.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def replace_table(page, name, markdown):
    """Replace what a page has between the comments `name` and `/name`."""
    between = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- /{name} -->)", re.DOTALL)
    text, count = between.subn(lambda match: f"\n{markdown}\n\n", page.read_text())
    assert count == 1, f"{page} has no place for {name!r}"
    page.write_text(text)


def publish(rows, traffic_table):
    page = ROOT / "docs/performance.md"
    for target in (page, ROOT / "README.md"):
        replace_table(target, "headline", headline_table(rows))
    apart = {name for names in SECTIONS.values() for name in names}
    replace_table(page, "all workloads", table([row for row in rows if row["workload"] not in apart]))
    for section, names in SECTIONS.items():
        replace_table(page, section, table([row for row in rows if row["workload"] in names]))
    replace_table(page, "object storage", traffic_table)
    plot_headlines(rows, ROOT / "docs/speed.png")
    plot_errors(rows, ROOT / "docs/error-against-time.png")
