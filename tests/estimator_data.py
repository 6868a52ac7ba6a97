"""Small data that the estimators' tests share. One shape means few compilations."""

import numpy as np
from helpers import planted

X, clean, truth = planted(m=60, n=14, s=3)
y = clean + 4 + 0.3 * np.random.default_rng(1).standard_normal(60)
TRUE = np.flatnonzero(truth).tolist()


def chosen(model):
    return model.get_support(indices=True).tolist()


def survival(risk, seed=0):
    """Times with many ties, about a quarter of them censored."""
    rng = np.random.default_rng(seed)
    time = np.ceil(3 * np.log1p(5 * rng.exponential(np.exp(-risk))))
    return np.c_[time, rng.random(len(risk)) < 0.75]
