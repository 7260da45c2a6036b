# A small CNN on Fashion-MNIST: about a minute on two CPU cores.
trainer:
  max_epochs: 3
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs, name: fashion_mnist}
model:
  model: lightning_semicp.vision.models.SmallCNN
  lr: 0.002
data:
  dataset: FashionMNIST
  root: data
  n_val: 2000
  n_labeled: 50
  n_unlabeled: 4000
  n_holdout: 5000
  batch_size: 128
semicp:
  alpha: 0.1
  score: thr
