"""The hooks by which the package maketables reads a fit or its summary."""

from __future__ import annotations

import functools
import sys
from types import ModuleType

import pandas as pd

from subduck.formula.record import absorbed_name
from subduck.results.estimate import Estimate
from subduck.results.inference import coefficient_table
from subduck.results.log import FitLog


@functools.cache
def _put_hooks_first(extractors: ModuleType) -> None:
    class HooksFirst(extractors.PluginExtractor):  # type: ignore[misc, name-defined]
        def can_handle(self, model: object) -> bool:
            return isinstance(model, TableHooks)

    # maketables' function for registering an extractor appends it, but ours must come first.
    # If a loop over the list is under way, the insertion merely makes it repeat one entry.
    extractors._EXTRACTOR_REGISTRY.insert(0, HooksFirst())


def introduce_hooks() -> None:
    """Have maketables use the hooks, if it is imported.

    Its version 0.2 would otherwise take a fit for one of statsmodels'.
    """
    extractors = sys.modules.get("maketables.extractors")
    if extractors is not None and hasattr(extractors, "_EXTRACTOR_REGISTRY") and hasattr(extractors, "PluginExtractor"):
        _put_hooks_first(extractors)


class TableHooks:
    _estimate: Estimate
    _log: FitLog

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = coefficient_table(self._estimate, 0.05, "population")
        # maketables would read "2:x" as an interaction.
        names = [f"{label[1]} ({label[0]})" if isinstance(label, tuple) else label for label in table.index]
        table = table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        return table.set_axis(pd.Index(names, name="Coefficient"))

    @property
    def __maketables_depvar__(self) -> str:
        return self._estimate.design.formula.outcome.name

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(map(absorbed_name, self._estimate.design.formula.absorbed)) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, object]:
        clusters = [variable.name for variable in self._estimate.design.formula.clusters]
        return {
            "vcov_type": "iid" if self._log.cov_type == "model" else self._log.cov_type,
            "clustervar": clusters or None,
        }

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "se_type"]

    def __maketables_stat__(self, key: str) -> object:
        estimate = self._estimate
        statistics = {
            "N": self._log.rows_used,
            "n_clusters": min(estimate.nclusters, default=None),
            "gap": estimate.gap,
            "df_resid": estimate.residual_degrees,
        }
        return statistics.get(key)
