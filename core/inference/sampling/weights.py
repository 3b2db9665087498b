"""Arithmetic on importance weights, which are kept as logarithms."""

import numpy as np

from ...errors import NoUsableData
from ...units import Array

_QUANTILE_BINS = 512


def normalised(log_weights: Array) -> Array:
    peak = log_weights.max(initial=-np.inf)
    if np.isnan(peak) or peak == np.inf:
        raise FloatingPointError("an importance weight is not a number")
    if peak == -np.inf:
        raise NoUsableData("no source within the prior resembles this candidate")
    weights = np.exp(log_weights - peak)
    return weights / weights.sum()


def effective_sample_size(log_weights: Array) -> float:
    """Kish's: ``sum(w)^2 / sum(w^2)``."""
    return float(1 / np.sum(normalised(log_weights) ** 2))


def flattened(log_weights: Array, effective: float) -> Array:
    """Normalised weights, raised to the largest power up to 1 that leaves ``effective`` samples."""
    power = 1.0
    while power > 1e-6 and effective_sample_size(power * log_weights) < effective:
        power *= 0.8
    return normalised(power * log_weights)


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices of ``count`` equally weighted draws (systematic resampling), increasing."""
    cumulative = np.cumsum(weights)
    marks = (np.arange(count) + rng.random()) / count * cumulative[-1]
    return np.searchsorted(cumulative, marks, side="right")


def one_of_each(
    families: Array, log_weights: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The index of one member of each family, chosen by weight, and the whole family's weight."""
    order = np.lexsort([-log_weights - rng.gumbel(size=len(families)), families])
    starts = np.unique(families[order], return_index=True)[1]
    return order[starts], np.logaddexp.reduceat(log_weights[order], starts)


def weighted_quantiles(values: Array, weights: Array, levels: tuple[float, ...]) -> Array:
    """Interpolated between samples, each of which stands at the middle of its own weight."""
    marks, low, span = np.multiply(levels, weights.sum()), values.min(), np.ptp(values)
    if not 0 < span < np.inf:
        return np.full(len(levels), low if span == 0 else np.nan)
    # A histogram shows which few samples need sorting: those in and beside each level's bin.
    bins = ((values - low) / span * _QUANTILE_BINS).astype(np.intp)
    by_bin, used = np.bincount(bins, weights), np.flatnonzero(np.bincount(bins))
    places = np.searchsorted(np.cumsum(by_bin[used]), marks)[:, None] + [-1, 0, 1]
    wanted = np.zeros(len(by_bin), bool)
    wanted[used.take(places, mode="clip")] = True
    rows = np.flatnonzero(wanted[bins])
    rows = rows[np.argsort(values[rows])]
    skipped = np.cumsum(by_bin * ~wanted)[bins[rows]]
    return np.interp(marks, skipped + np.cumsum(weights[rows]) - weights[rows] / 2, values[rows])
