"""Structural laws, which average over the controls of a model with instruments.

The fitted rows keep their own controls, whatever is assigned to them. Any other row is given each
of the fitted rows' controls in turn, so it becomes a population whose sampling counts.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from vqrmodels._numerics.matrices import dense
from vqrmodels._results.law import pairing
from vqrmodels._results.law.curve import row_keys
from vqrmodels._results.law.donors import Donors
from vqrmodels._results.where import Where
from vqrmodels._runtime.memory import reserve
from vqrmodels._types import Array

_ROWS = 9  # of a user's, that take each control


def over_the_controls(donors: Donors, where: Where) -> tuple[Where, Array]:
    """The rows with their controls, and the values (rows, K) of what is instrumented."""
    controls = donors.controls
    assert controls is not None
    design = donors.fitted.design
    at_one = design.exog(where.frame.assign(**dict.fromkeys(design.controls, 1.0))).exog
    instrumented = dense(at_one, controls.columns[1])
    if where.places is not None:
        return where, instrumented

    exog = controls.moved(where.exog, instrumented, -dense(where.exog, controls.columns[0]))
    before, shares = where.before, where.shares
    if where.values is not None:
        exog = (exog.T @ shares)[None]
        exog = sparse.csr_array(exog) if design.fixed_effects else exog
        # Any two units then sort their controls alike, and so share their pairs.
        before, shares = 0 * exog, np.ones(1)
    order = donors.order_of(before, shares[:, None])
    keys = row_keys(exog, before)[order]
    pairs = pairing.pair(len(controls.weights), shares[order], keys, 1, pairing.FIRST_START, _ROWS)
    rows = order[pairs.partners].ravel()
    places = pairing.as_a_lattice(np.argsort(controls.residuals[:, 0])).repeat(len(pairs.shares))
    reserve(48 * len(rows) * exog.size // exog.shape[0])

    instrumented = instrumented[rows]
    values = controls.residuals[places]
    crossed = replace(
        where,
        exog=controls.moved(exog[rows], instrumented, values),
        before=controls.moved(before[rows], 0 * instrumented, values),
        weights=controls.weights[places] * np.resize(pairs.shares, len(rows)),
        values=None,
        places=places,
    )
    return crossed, instrumented
