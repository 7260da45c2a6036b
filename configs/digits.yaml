# scikit-learn's handwritten digits: no download, and a few seconds on a CPU.
trainer:
  max_epochs: 20
  log_every_n_steps: 5
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs, name: digits}
model:
  model: lightning_semicp.vision.models.MLP
  lr: 0.01
data:
  dataset: digits
  n_val: 100
  n_labeled: 40
  n_unlabeled: 700
  n_holdout: 450
semicp:
  alpha: 0.1
  score: thr
