"""What other packages' regression tables read, through their own extension points.

maketables splits whatever has a `to_list`, and reads each part's ``__maketables_*__`` attributes.
Stargazer keeps a register of classes. Neither gets rows for fixed effects, unless they were chosen.
"""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import re
from typing import Any

import pandas as pd

from vqrmodels._errors import InputError
from vqrmodels._results.diagnostics.goodness import pseudo_r_squared
from vqrmodels._results.effects.coefficients import Coefficients
from vqrmodels._results.fitted import rank_label
from vqrmodels._results.notes.extrapolation import extrapolated


class TableMethods:
    """For `RankResults`, and for `VQRResults` at the reference's centre."""

    _coefficients: Coefficients

    def to_list(self) -> list[TableColumn]:
        """A column for each outcome, for maketables and Stargazer. maketables calls this itself.

        Returns
        -------
        list
            Objects that only those packages read. For your own use, see `VQRResults.at`.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.simulate_location_scale(200, seed=0).data
        >>> res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
        >>> res.at([0.25, 0.5]).to_list()
        [<y1 at u = (0.25, 0.5)>, <y2 at u = (0.25, 0.5)>]
        """
        own = self._coefficients
        return [TableColumn(own, outcome) for outcome in own.outcomes]


class TableColumn:
    """One column of a table. It has no `params`, or maketables would not use its attributes."""

    def __init__(self, own: Coefficients, outcome: int | None) -> None:
        self._coefficients = Coefficients(own.fitted, own.u, outcome, own.shown)

    def __repr__(self) -> str:
        return f"<{self.__maketables_depvar__} at {rank_label(self._coefficients.u)}>"

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        own = self._coefficients
        table = pd.DataFrame({"b": own.estimates, "se": own.errors}, own.names)
        table["t"] = table["b"] / table["se"]
        table["p"] = own.pvalues
        table["ci95l"], table["ci95u"] = own.limits(0.05)
        table["ci90l"], table["ci90u"] = own.limits(0.1)
        return table

    @property
    def __maketables_depvar__(self) -> str:
        own = self._coefficients
        return ", ".join(own.fitted.design.outcomes[j] for j in own.outcomes)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        terms = self._coefficients.fitted.design.fixed_effects
        return "+".join(re.sub(r"\bC\((\w+)\)", r"\1", term) for term in terms) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": self._coefficients.fitted.covariance.kind}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["Rank", "N", "pseudo_r2"]

    def __maketables_stat__(self, key: str) -> object:
        fitted = self._coefficients.fitted
        if key == "pseudo_r2":
            with contextlib.suppress(InputError):  # an old file without rows
                return pseudo_r_squared(fitted)
        nobs = fitted.statistics.nobs
        p = len(fitted.design.columns)
        u = self._coefficients.u
        mark = ", extrapolated" if extrapolated(fitted.grid, u).any() else ""
        return {
            "Rank": rank_label(u).removeprefix("u = ") + mark,
            "N": nobs,
            "n_clusters": fitted.covariance.clusters,
            "df_model": p - 1,
            "df_resid": nobs - p,
        }.get(key)


@functools.cache
def register_with_stargazer() -> None:
    """Called when results are first made, since Stargazer may be imported only later."""
    with contextlib.suppress(Exception):  # a broken optional package must not stop a fit
        if importlib.util.find_spec("stargazer"):
            importlib.import_module("stargazer.stargazer")  # its modules load in this order only
            translators = importlib.import_module("stargazer.translators")
            for kind in (TableMethods, TableColumn):
                translators.register_class(kind, _for_stargazer)


def _for_stargazer(results: TableMethods | TableColumn) -> dict[str, Any]:
    own = results._coefficients
    own.fitted.covariance.require()  # it would give a missing p-value three stars
    column = TableColumn(own, own.outcome)
    table = column.__maketables_coef_table__
    statistic = column.__maketables_stat__
    return {
        "dependent_variable": column.__maketables_depvar__,
        "cov_names": table.index.to_numpy(),
        "cov_values": table["b"],
        "cov_std_err": table["se"],
        "p_values": table["p"],
        "conf_int_low_values": table["ci95l"],
        "conf_int_high_values": table["ci95u"],
        "nobs": statistic("N"),
        "pseudo_r2": statistic("pseudo_r2"),
        "degree_freedom": statistic("df_model"),
        "degree_freedom_resid": statistic("df_resid"),
        **dict.fromkeys(["r2", "r2_adj", "resid_std_err", "f_statistic", "f_p_value"]),
    }
