"""Links between K predictors and the probabilities of K + 1 classes, numbered 0 to K."""

from subduck.models.links.base import Link
from subduck.models.links.continuation import Continuation
from subduck.models.links.cumulative import Cumulative
from subduck.models.links.loglinear import Adjacent, Baseline

__all__ = ["LINKS", "Link"]

LINKS: dict[str, Link] = {
    "baseline": Baseline(),
    "cumulative": Cumulative(),
    "adjacent": Adjacent(),
    "continuation": Continuation(),
}
