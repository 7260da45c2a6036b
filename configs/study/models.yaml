# Several models: pass one file for each.
scores: [thr, aps, raps]
n: [50]
methods: [nnm]
trials: 1000
