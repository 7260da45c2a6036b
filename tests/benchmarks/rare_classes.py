"""How often a calibration by class warns of a rare class that it covers too little.

python tests/benchmarks/rare_classes.py FILE...

Each draw thins one class of a file to a fifth or a tenth of an even share, and labels 200 or 400
rows, or ten a class if that is more. Coverage is measured on all of that class's other rows. With
"moved", the logits are also shifted by the thinning, as if the model had trained on such data.
"""

import math
import sys
import warnings
from collections import defaultdict
from itertools import product

import numpy as np
import torch

from lightning_semicp import calibrate
from lightning_semicp.study.outputs import Outputs

DRAWS = 12


def thinned(outputs, kept, moved):
    """The logits, the rare class, and the rows that remain, shuffled."""
    x, y = outputs.logits.clone(), outputs.labels
    rare = int(torch.randint(x.shape[1], ()))
    x[:, rare] += moved * math.log(kept)
    rows = ((y != rare) | (torch.rand(len(y)) < kept)).nonzero()[:, 0]
    return x, rare, rows[torch.randperm(len(rows))]


def measure(outputs, kept, moved, n):
    x, rare, rows = thinned(outputs, kept, moved)
    y, n = outputs.labels, max(n, 10 * x.shape[1])
    few, many = rows[:n], rows[n : n + 4000]
    unseen = (y == rare).index_fill(0, few, False)
    for estimator in ("nnm", "soft", "split"):
        calibration = calibrate(x[few], y[few], x[many], estimator=estimator, condition="class")
        coverage = float(calibration.predict(x[unseen])[:, rare].double().mean())
        yield estimator, coverage, "rare_classes" in calibration.diagnostics.warnings


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    found = defaultdict(list)
    for path in sys.argv[1:]:
        outputs = Outputs.load(path)
        for kept, moved, n, _ in product((0.2, 0.1), (False, True), (200, 400), range(DRAWS)):
            for estimator, *result in measure(outputs, kept, moved, n):
                for key in product((outputs.name, "all"), (f"moved={moved}", "both")):
                    found[(*key, estimator)].append(result)
        for _ in range(2 * DRAWS):
            found["all", "not thinned", "nnm"].append(next(measure(outputs, 1, False, 400))[1:])
    for key in sorted(key for key in found if key[0] == "all" or key[1:] == ("both", "nnm")):
        coverage, warned = np.array(found[key]).T
        short = coverage < 0.85
        print(
            f"{' '.join(key):34} covers {coverage.mean():.1%}, under 85% in {short.sum()} of "
            f"{len(short)}; warns in {warned[short].mean():.0%} of those, and in "
            f"{warned[~short].mean():.0%} of the others"
        )
