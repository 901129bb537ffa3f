"""The default grid, the limits and the warnings count unknowns."""

import warnings

import numpy as np
import pandas as pd
import pytest

from vqrmodels import VQR, InputError, VQRWarning, reference

RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(RNG.normal(size=(1500, 42))).add_prefix("v").assign(g=np.arange(1500) % 300)
CONTROLS = " + ".join(f"v{j}" for j in range(12, 42))


def grid(formula, **options):
    return VQR.from_formula(formula, WIDE, **options)._spec.grid


def outcomes(d):
    return " + ".join(f"v{j}" for j in range(d)) + " ~ v11"


# Worked from the guide's rule: the finest grid with at most min(n / 3, 4000) unknowns. Each of the
# p free terms has one unknown a point.
@pytest.mark.parametrize(
    ("n", "d", "p", "law", "expected"),
    [
        (235, 1, 2, "uniform", (38,)),  # 76 unknowns of 78 allowed; 40 points would have 80
        (240, 1, 2, "uniform", (40,)),  # exactly the 80 allowed
        (30, 1, 2, "uniform", (10,)),  # no grid fits, so the coarsest
        (5000, 1, 2, "uniform", (100,)),  # the finest
        (235, 2, 2, "uniform", (6, 6)),  # 72 of 78; 8 x 8 would have 128
        (215, 2, 2, "uniform", (4, 4)),  # 71 are allowed, one short of 6 x 6
        (30, 2, 2, "uniform", (4, 4)),  # the coarsest
        (5000, 2, 2, "uniform", (20, 20)),  # the finest
        (15_000, 2, 25, "uniform", (12, 12)),  # 3,600 of 4,000; n / 3 would allow 14 x 14
        (500, 3, 2, "uniform", (4, 4, 4)),  # 128 of 166; 6 x 6 x 6 would have 432
        (1296, 3, 2, "uniform", (6, 6, 6)),  # exactly the 432 allowed
        (500, 4, 2, "sobol", 64),  # 128 of 166; 128 points would have 256
        (235, 9, 2, "sobol", 128),  # the least power of two from (d + 1)(d + 2) = 110
    ],
)
def test_the_default_grid_is_the_one_that_the_guide_promises(n, d, p, law, expected):
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    chosen = VQR(rng.normal(size=(n, d)), exog, reference=law)._spec.grid
    assert (chosen.shape or chosen.m) == expected


def test_shifts_do_not_coarsen_the_grid():
    assert grid(outcomes(2)).shape == grid(outcomes(2), shift=f"{CONTROLS} + C(g)").shape
    assert grid(f"v0 + v1 ~ {CONTROLS}", degree=0).shape == grid("v0 + v1 ~ 1").shape == (20, 20)
    assert grid(f"v0 + v1 ~ {CONTROLS}", degree=1).shape == (18, 18)  # 324 + 30 * 5 of 500
    assert grid(f"v0 + v1 ~ {CONTROLS}").shape == (4, 4)


def test_shifts_do_not_count_towards_the_limit_as_free_terms_do():
    assert grid(outcomes(2), shift=f"{CONTROLS} + C(g)", grid=60).m == 3600
    with pytest.raises(InputError, match=r"too large.*shift="):
        grid(f"v0 + v1 ~ {CONTROLS}", grid=60)


def test_weights_size_the_grid_by_the_effective_rows():
    weights = np.random.default_rng(1).lognormal(sigma=0.9, size=1500)
    effective = int(weights.sum() ** 2 / np.sum(weights**2))
    fewer = grid(outcomes(2), subset=WIDE.index < effective)
    assert grid(outcomes(2), weights=weights).shape == fewer.shape < grid(outcomes(2)).shape


@pytest.mark.parametrize("d", range(3, 11))
def test_four_to_nine_outcomes_are_pairwise_by_default(d):
    model = VQR.from_formula(outcomes(d), WIDE)
    assert model.pairwise == (4 <= d <= 9)
    assert (model._spec.grid.shape is None) == (d > 9)


@pytest.mark.parametrize(
    "options", [{"grid": 3}, {"reference": "sobol"}, {"reference": "ball"}, {"pairwise": False}]
)
def test_a_given_grid_stays_free(options):
    assert not VQR.from_formula(outcomes(4), WIDE, **options).pairwise


@pytest.mark.parametrize("kind", ["sobol", "ball", reference.Empirical(RNG.random((90, 4)))])
def test_scattered_points_refuse_pairwise_with_the_way_out(kind):
    with pytest.raises(InputError, match=r"reference='uniform'.*degree="):
        grid(outcomes(4), reference=kind, pairwise=True)


@pytest.mark.parametrize(
    "options", [{"degree": -1}, {"degree": 1.5}, {"degree": True}, {"pairwise": "no"}]
)
def test_bad_restrictions_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        grid(outcomes(2), **options)


def test_too_many_free_terms_warn_before_the_work():
    with warnings.catch_warnings():
        warnings.simplefilter("error", VQRWarning)
        with pytest.raises(VQRWarning, match=r"such as C\(g\), to shift=.*degree="):
            VQR.from_formula("v0 + v1 ~ v2 + C(g)", WIDE.assign(g=WIDE["g"] % 50)).fit(
                time_limit=1e-3
            )
        with pytest.raises(VQRWarning, match="pairwise=True"):
            VQR.from_formula(outcomes(5), WIDE, grid=5).fit(time_limit=1e-3)
