"""The checks of a model's assumptions, as a table."""

import pandas as pd

from soapxr._core.checks import Check
from soapxr._errors import SoapError
from soapxr._prediction.base import ModelBase


class Diagnostics(ModelBase):
    def diagnostics(self) -> pd.DataFrame:
        """Return what the fit found when it checked the model's assumptions.

        In a large cohort even a slight departure has a small p value, so read the size first.

        Returns
        -------
        pandas.DataFrame
            One row for each check, indexed by ``assumption``. ``covariate`` names the covariate
            that it is about, if any. ``size`` measures the departure, ``p_value`` tests whether
            there is one, and ``action`` says what the fit did about it. A ``JointModel`` also has
            the column ``variable``, which is empty for a check of all the variables together.

        Raises
        ------
        SoapError
            If the model was fitted by least squares, or saved by an earlier release.
        """
        if not self._fitted.estimator.shrinks:
            raise SoapError(
                "Least squares does not check assumptions. Fit with method='shrinkage' for that."
            )
        if not self._fitted.checks:
            raise SoapError(
                "This model was saved by an earlier release, which did not check its assumptions. "
                "Fit it again."
            )
        rows = [(fitted.variable, *check) for fitted in self._fits for check in fitted.checks]
        rows += [("", *check) for check in self._whole.shared_checks]
        table = pd.DataFrame(rows, columns=["variable", *Check._fields]).set_index("assumption")
        return table.drop(columns=list(self._whole.indexer))
