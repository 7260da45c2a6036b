"""How often the forecast is within a factor of 1.5 of the soft estimator's true mean gap.

python tests/benchmarks/forecast.py FILE...

A setting is a file, a score, an alpha, the rows of each kind, and one, two or five times the
labels. The truth is the mean gap of 100 calibrations, measured on all of the file's rows. It is set
beside each of 20 forecasts, and beside their median. Those that are left out for ties do not count.
"""

import sys
from dataclasses import astuple
from functools import cache
from pathlib import Path

import numpy as np

from lightning_semicp.conformal.forecast import forecast_gaps, is_validated
from lightning_semicp.conformal.settings import Settings
from lightning_semicp.study.methods import find_method
from lightning_semicp.study.outputs import Outputs
from lightning_semicp.study.plan import Plan
from lightning_semicp.study.runner import draws_of
from lightning_semicp.study.scored import Scored

ALPHAS = (0.01, 0.05, 0.1, 0.2, 0.3)
SIZES = [(10, 1000), (20, 1000), (50, 100), (50, 1000), (50, 4000), (200, 1000), (1000, 4000)]
SCORES = ("thr", "aps(randomized=True)", "raps(randomized=True)", "saps", "aps")


def ratios_of(outputs, score):
    """By alpha and sizes, the forecasts over the truth [3 multiples, 20 draws]."""
    settings = Settings(score=score, inputs=outputs.inputs)
    scored = Scored(outputs, settings)

    @cache
    def true_gaps(n, N):
        gaps = []
        for draw in draws_of(scored, Plan(trials=100), n, N, 0):
            estimate = find_method("soft")(draw).estimate
            cells = settings.conditioning.divide(estimate, draw.known, 1, settings.limits, 0)
            limits = [cells.thresholds(alpha, False).marginal for alpha in ALPHAS]
            gaps.append([(scored.labeled.scores > limit).double().mean() for limit in limits])
        return 100 * np.abs(np.array(gaps) - ALPHAS).mean(0)

    for n, N in (size for size in SIZES if 5 * size[0] + size[1] <= len(outputs)):
        truth = np.array([true_gaps(times * n, N) for times in (1, 2, 5)])
        draws = list(draws_of(scored, Plan(trials=20, seed=1), n, N, 0))
        rows = [(outputs.x[d.unlabeled_index], d.coverage_estimator.unlabeled) for d in draws]
        for alpha, gaps in zip(ALPHAS, truth.T, strict=True):
            said = [forecast_gaps(*own, alpha, n, N, scored.context) for own in rows]
            numbers = [astuple(own) if own else [np.nan] * 3 for own in said]
            if any(said):
                yield (alpha, n, N), np.array(numbers).T / gaps[:, None]


def summary(found):
    ratios = np.concatenate(found).clip(1e-9)
    errors, medians = np.abs(np.log(ratios[ratios > 0])), np.abs(np.log(np.nanmedian(ratios, 1)))
    near = np.log(1.5)
    return (
        f"{np.mean(medians <= near):4.0%} of {len(medians):4} settings, "
        f"{np.mean(errors <= near):4.0%} of single forecasts"
    )


def main(paths):
    files, logged = [Outputs.load(Path(path)) for path in paths], {}
    for score in SCORES:
        found = {}
        for outputs in files:
            for key, own in ratios_of(outputs, score):
                found.setdefault(key, []).append(own)
                if is_validated(Settings(score=score, alpha=key[0]), *key[1:]):
                    for kind in ("all", outputs.name, score, f"n = {key[1]}"):
                        logged.setdefault(kind, []).append(own)
        for (alpha, n, N), own in sorted(found.items()):
            print(f"{score:22} alpha {alpha:<5} n {n:<4} N {N:<5} {summary(own)}", flush=True)
    for name, own in sorted(logged.items()):
        print(f"Where it is logged, {name}: {summary(own)}")


if __name__ == "__main__":
    main(sys.argv[1:])
