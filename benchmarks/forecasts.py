"""How well do the defaults forecast real data, beside three other models of a joint distribution?

    python -m benchmarks.forecasts

Each data set is halved at random, and each half is forecast from the other. All the models get the
same design matrix. The peers' scores are unbiased estimates from their draws.
"""

import time
import warnings

import joblib
import numpy as np
import pandas as pd
import scoringrules
from scipy import interpolate, special
from sklearn.ensemble import RandomForestRegressor
from statsmodels.regression.quantile_regression import QuantReg

from benchmarks import pinball
from vqrmodels import VQR

MOST_FITTED = 2000
MOST_HELD_OUT = 500
DRAWS = 2000
LEVELS = np.r_[0.02, np.arange(1, 20) / 20, 0.98]
MODELS = pinball.MODELS | {
    "smoke": "cigs ~ restaurn + educ + age + lincome",
    "meap93": "math10 + sci11 ~ lexpend + lnchprg + lenroll",
    "discrim": "psoda + pfries + pentree ~ NJ + prpblck + lincome",
    "twoyear": "lwage + stotal ~ female + jc + univ + exper",
    "hprice2": "lprice + rooms ~ lnox + dist + stratio",
    "bwght2": "bwght + npvis ~ male + mage + meduc",
    "kielmc": "lrprice + lland ~ y81 + nearinc + age + rooms",
    "apple": "reglbs + ecolbs ~ regprc + ecoprc + faminc + hhsize",
    "Ecdat/BudgetItaly": "wfood + whouse ~ np.log(totexp) + size + year",
    "Ecdat/Computers": "price + hd ~ speed + ram + screen + trend",
    "AER/NMES1988": "visits + hospital ~ chronic + age + gender + school",
    "MASS/Boston": "medv + nox ~ lstat + rm + dis + ptratio",
}


def gaussian(x, y, new, rng):
    """Least squares, with normal errors of one covariance."""
    slopes = np.linalg.lstsq(x, y, rcond=None)[0]
    covariance = np.atleast_2d(np.cov((y - x @ slopes).T, ddof=x.shape[1]))
    noise = rng.multivariate_normal(np.zeros(y.shape[1]), covariance, (len(new), DRAWS))
    return (new @ slopes)[:, None] + noise


def copula(x, y, new, rng):
    """Rearranged quantile regressions, linear in normal scores between and beyond their levels,
    and joined by a Gaussian copula.
    """
    slopes = [np.array([QuantReg(own, x).fit(q).params for q in LEVELS]).T for own in y.T]
    below = [np.sum(x @ each < own[:, None], axis=1) for each, own in zip(slopes, y.T, strict=True)]
    middles = (np.r_[0, LEVELS] + np.r_[LEVELS, 1]) / 2
    correlation = np.atleast_2d(np.corrcoef(special.ndtri(middles)[np.array(below)]))
    draws = rng.multivariate_normal(np.zeros(y.shape[1]), correlation, (len(new), DRAWS))
    for j, each in enumerate(slopes):
        for row, quantiles in zip(draws, np.sort(new @ each), strict=True):
            row[:, j] = interpolate.make_interp_spline(special.ndtri(LEVELS), quantiles, 1)(
                row[:, j]
            )
    return draws


def forest(x, y, new, rng):
    """Meinshausen's weights, from 200 trees of the standardised outcomes with leaves of 10 rows."""
    trees = RandomForestRegressor(200, min_samples_leaf=10, max_features=0.5, random_state=0)
    trees.fit(x, np.squeeze(y / y.std(axis=0)))
    weights = np.zeros((len(new), len(x)))
    for leaves, reached in zip(trees.apply(x).T, trees.apply(new).T, strict=True):
        is_shared = reached[:, None] == leaves
        weights += is_shared / is_shared.sum(axis=1, keepdims=True)
    return np.array([y[rng.choice(len(y), DRAWS, p=row / row.sum())] for row in weights])


PEERS = {"Gaussian": gaussian, "Copula": copula, "Forest": forest}


def energy_scores(name):
    """Each model's score on each held-out row, and the seconds that each took."""
    warnings.simplefilter("ignore")
    data = pinball.load(name)
    whole = VQR.from_formula(MODELS[name], data)
    data = data.loc[whole.data.row_labels]
    halves = np.array_split(np.random.default_rng(1).permutation(len(data)), 2)
    found = []
    seconds = dict.fromkeys(["VQR", *PEERS], 0.0)
    for training, held_out in (halves, halves[::-1]):
        training, held_out = training[:MOST_FITTED], held_out[:MOST_HELD_OUT]
        start = time.process_time()
        result = VQR.from_formula(MODELS[name], data.iloc[training]).fit()
        scores = {"VQR": result.evaluate(data.iloc[held_out]).by_row["energy"].to_numpy()}
        seconds["VQR"] += time.process_time() - start
        y = whole.endog[held_out]
        unit = y.std(axis=0)
        for peer, forecast in PEERS.items():
            start = time.process_time()
            known = whole.exog[training], whole.endog[training], whole.exog[held_out]
            draws = forecast(*known, np.random.default_rng(0))
            seconds[peer] += time.process_time() - start
            scores[peer] = scoringrules.es_ensemble(y / unit, draws / unit, estimator="akr")
        found.append(pd.DataFrame(scores))
    return pd.concat(found).dropna(), seconds


def main():
    runs = joblib.Parallel(-1)(joblib.delayed(energy_scores)(name) for name in MODELS)
    excess = pd.DataFrame(
        [100 * (each.mean() / each["VQR"].mean() - 1) for each, _ in runs], MODELS
    )
    gaps = [each.sub(each["VQR"], axis=0) for each, _ in runs]
    ratios = pd.DataFrame([each.mean() / each.sem() for each in gaps], MODELS)
    print(excess[list(PEERS)].round(1).to_string())
    print(pd.DataFrame([seconds for _, seconds in runs]).median().round(2).to_dict(), "seconds")
    print("\n| Peer | Mean | Median | Range | VQR better | Clearly better | Clearly worse |")
    print("| --- " * 7 + "|")
    for peer in PEERS:
        own = excess[peer]
        span = f"{own.min():+.1f}% to {own.max():+.1f}%"
        figures = f"{own.mean():+.1f}% | {own.median():+.1f}% | {span}"
        counts = (own > 0).sum(), (ratios[peer] > 1.96).sum(), (ratios[peer] < -1.96).sum()
        print(f"| {peer} | {figures} | {' | '.join(map(str, counts))} |")


if __name__ == "__main__":
    main()
