# Plain against randomized scores (NNM-R), and SAPS.
scores: [aps, aps(randomized=True), raps, raps(randomized=True), saps(randomized=False), saps]
n: [20, 100]
methods: [nnm]
trials: 1000
