"""A SciPy loop over vectorised NumPy likelihoods: fits alone, without simulation or errors."""

import numpy as np
from scipy import optimize, special

import vitalrates as vr
from harness import race, timed


def nest_loss(data):
    survived, is_failed = data.days_survived, data.failed > 0
    if not data.predictors:
        days, gaps = survived.sum(), data.last_gap[is_failed]

        def constant(x):
            log_daily = special.log_expit(x[0])
            return -days * log_daily - np.log(-np.expm1(gaps * log_daily)).sum()

        return constant
    matrix = data.predictors["daily_survival"].rows.matrix
    beyond = np.arange(matrix.shape[1]) - survived[:, None]
    is_last = ((beyond >= 0) & (beyond < data.last_gap[:, None]))[is_failed]
    lived, last = matrix[beyond < 0], matrix[is_failed]

    def loss(x):
        ends = np.sum(special.log_expit(last @ x) * is_last, axis=1)
        return -special.log_expit(lived @ x).sum() - np.log(-np.expm1(ends)).sum()

    return loss


def cjs_loss(data):
    """Constant detection, and survival by interval, on the distinct histories."""
    rows, counts = np.unique(np.column_stack([data.start, data.seen]), axis=0, return_counts=True)
    start, seen, line = rows[:, :1], rows[:, 1:] > 0, np.arange(len(data.lines))
    last = np.maximum(start[:, 0], (seen * (line + 1)).max(axis=1))
    is_known = (line >= start) & (line < last[:, None])

    def loss(x):
        survival, detection = special.expit(x[:-1]), special.expit(x[-1])
        never = np.ones(len(line) + 1)
        for j in line[::-1]:
            never[j] = 1 - survival[j] + survival[j] * (1 - detection) * never[j + 1]
        steps = np.log(survival * np.where(seen, detection, 1 - detection))
        return -counts @ (np.sum(steps * is_known, axis=1) + np.log(never[last]))

    return loss


def race_a_study(title, model, truth, design, loss_of, start, replicates, peers=None):
    """Our time is that of the whole study: simulation, standard errors and summaries too."""

    def ours():
        seconds, study = timed(lambda: vr.study(model, truth, design, replicates=replicates))
        assert study.statuses[0]["ok"] > 0.99 * replicates
        return replicates / seconds

    def theirs():
        seconds, found = timed(lambda: [optimize.minimize(loss_of(d), start) for d in datasets * 5])
        np.testing.assert_allclose([-one.fun for one in found[:20]], heights, atol=1e-4)
        return len(found) / seconds

    datasets = [vr.simulate(model, truth, design, replicate=i) for i in range(20)]
    heights = [fit.log_likelihood for fit in vr.fit(model, datasets)]
    race(title, "data sets", ours, (peers or {}) | {"SciPy loop": theirs})
