"""What users ask of a fit's instruments: its first stage, and whether they were needed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from vqrmodels import _options
from vqrmodels._design.design import FirstStage
from vqrmodels._errors import InputError
from vqrmodels._inference import intervals
from vqrmodels._inference.wald import WaldTest
from vqrmodels._results.effects.hypotheses import controls_do_nothing
from vqrmodels._results.fitted import Fitted


class InstrumentMethods:
    """The part of `VQRResults` that concerns `instruments`."""

    _fitted: Fitted

    def first_stage(self, alpha: float = 0.05) -> pd.DataFrame:
        """The least-squares regression of each instrumented covariate on the instruments.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.

        Returns
        -------
        pandas.DataFrame
            By (covariate, term): `estimate`, `std_err`, `pvalue`, `ci_lower` and `ci_upper`, under
            the fit's `cov_type`; and `F`, which tests that covariate's instruments together. Fixed
            effects are left out, and with them the intercept.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.load_uk_budgets()
        >>> options = {"instruments": {"ltotexpend": "lincome"}, "grid": 4}
        >>> res = VQR.from_formula("food + fuel ~ ltotexpend", data, **options).fit()
        >>> res.first_stage()[["estimate", "std_err", "F"]].round(2)
                              estimate  std_err      F
        covariate  term
        ltotexpend Intercept      2.06     0.14  324.1
                   lincome        0.51     0.03  324.1
        """
        fitted = self._fitted
        stage = _stage(fitted)
        assert fitted.first_stage is not None
        first = stage.design
        names = [first.columns[k] for k in first.dense_columns]
        estimates = stage.coefficients[first.dense_columns].T.ravel()
        errors = fitted.first_stage[:, :-1].ravel()
        alpha = _options.probability("alpha", alpha)
        table = intervals.table(estimates, errors, fitted.covariance.dependence.dof, alpha)
        index = pd.MultiIndex.from_product([first.outcomes, names], names=["covariate", "term"])
        frame = pd.DataFrame(table, index, intervals.COLUMNS)
        frame["F"] = np.repeat(fitted.first_stage[:, -1], len(names))
        return frame.drop(index="Intercept", level="term") if first.fixed_effects else frame

    def test_exogeneity(self) -> WaldTest:
        """Test that the instrumented covariates are exogenous, so that the controls have no effect.

        Returns
        -------
        WaldTest
            It is `test_no_effect`'s rank-score test, for the controls.

        Examples
        --------
        >>> from vqrmodels import VQR, datasets
        >>> data = datasets.load_uk_budgets()
        >>> options = {"instruments": {"ltotexpend": "lincome"}, "grid": 4}
        >>> res = VQR.from_formula("food + fuel ~ ltotexpend", data, **options).fit()
        >>> print(res.test_exogeneity())
        H0: ltotexpend is exogenous
        Rank score = 54.4, df = 14, p = 0.0004
        """
        fitted = self._fitted
        stage = _stage(fitted)
        names = " and ".join(stage.design.outcomes)
        null = f"{names} {'is' if len(stage.controls) == 1 else 'are'} exogenous"
        return controls_do_nothing(fitted, null)


def _stage(fitted: Fitted) -> FirstStage:
    if fitted.design.first_stage is None:
        raise InputError("This fit has no instruments. Pass instruments= to from_formula.")
    return fitted.design.first_stage
