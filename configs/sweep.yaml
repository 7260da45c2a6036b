# A W&B sweep: `wandb sweep configs/sweep.yaml`, then `wandb agent` with the id that it prints.
program: semicp
method: grid
metric: {name: semicp/holdout/cov_gap, goal: minimize}
parameters:
  semicp.estimator: {values: [nnm, soft, split]}
  semicp.score: {values: [thr, aps(randomized=True)]}
  data.n_labeled: {values: [20, 50, 200]}
  data.seed: {values: [0, 1, 2]}
command:
  - ${env}
  - ${program}
  - fit
  - --config=configs/fashion_mnist.yaml
  - --config=configs/wandb.yaml
  - ${args}
