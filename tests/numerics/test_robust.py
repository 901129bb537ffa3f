"""The robust estimates of spread, on a normal sample."""

import numpy as np
import pytest
from scipy import stats

from vqrmodels._numerics.robust import mad_spread, quartile_spread, trimmed_spread

SPREADS = {
    "mad": lambda values: mad_spread(values - np.median(values), None),
    "quartile": lambda values: quartile_spread(values)[1],
    "trimmed": lambda values: trimmed_spread(values, np.full(len(values), 1 / len(values)))[1],
}


@pytest.mark.parametrize("name", SPREADS)
def test_each_is_the_standard_deviation_however_far_out_a_few_values_are(name):
    values = stats.norm(7, 3).ppf((np.arange(2001) + 0.5) / 2001)
    assert SPREADS[name](values) == pytest.approx(3, rel=2e-3)
    values[-3:] = [1e3, 1e9, 1e100]
    assert SPREADS[name](values) == pytest.approx(3, rel=0.01)


def test_ties_do_not_make_the_quartiles_spread_vanish():
    assert quartile_spread(np.r_[np.zeros(97), 1, 2, 1e9]) == (0, 2)
