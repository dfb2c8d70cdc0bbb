"""How well Markov chains have mixed, as in Vehtari and others (2021).

Each chain is split in two, and the draws are replaced by the normal scores of their ranks. With W the mean variance
within a chain of n draws, B the variance of the chains' means, and V = W (n - 1) / n + B:

    R-hat = sqrt(V / W)                  the larger of that of the draws, and of their distances from the median
    rho_t = 1 - (W - mean autocovariance at lag t) / V
    ESS   = draws / (1 + 2 sum_t rho_t)  summed by pairs, for as long as those are positive, and made never to rise

The tail's ESS is the lesser of those of being below the 5% and the 95% point. The tests compare all three with
arviz-stats, which is not used here because importing it takes longer than a whole small fit.
"""

from __future__ import annotations

import numpy as np


def mixing(chains: np.ndarray) -> np.ndarray:
    """R-hat, and the bulk and tail effective sample sizes, of (chains, draws); NaN where there are too few."""
    if chains.shape[1] < 8 or not np.isfinite(chains).all() or not np.ptp(chains):
        return np.full(3, np.nan)
    halves = _split(chains)
    with np.errstate(all="ignore"):
        scores = _normal_scores(halves)
        rhat = max(_rhat(scores), _rhat(_normal_scores(np.abs(halves - np.median(halves)))))
        tail = min(_effective_size(1.0 * (halves <= end)) for end in np.quantile(chains, [0.05, 0.95]))
        return np.array([rhat, _effective_size(scores), tail])


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Equal draws share the mean of their ranks."""
    from scipy.special import ndtri

    _, which, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[which].reshape(draws.shape))


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """W and V."""
    n, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    return within, within * (n - 1) / n + chains.mean(axis=1).var(ddof=1)


def _rhat(chains: np.ndarray) -> float:
    within, pooled = _variances(chains)
    return float(np.sqrt(pooled / within))


def _effective_size(chains: np.ndarray) -> float:
    n, (within, pooled) = chains.shape[1], _variances(chains)
    if not pooled > 0:
        return float(chains.size)
    spectra = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * n)
    autocovariances = np.fft.irfft(np.square(np.abs(spectra)).mean(axis=0), 2 * n)[:n] / n
    rho = 1 - (within - autocovariances) / pooled
    rho[0] = 1.0
    pairs = rho[: (n - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    kept = int(np.append(pairs[:-1] > 0, False).argmin())
    time = 2 * np.minimum.accumulate(pairs[:kept]).sum() - 1 + max(rho[2 * kept], 0.0)
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
