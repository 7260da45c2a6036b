# Labeled rows from a shifted source: add --labeled_from FILE.
scores: [thr, aps, raps]
n: [20]
methods: [nnm]
trials: 1000
