# Not in the paper: the soft estimator beside NNM.
scores: [thr, aps, raps]
n: [20, 80]
methods: [nnm, soft]
trials: 300
