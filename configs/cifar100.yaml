# ResNet-50 on all of CIFAR-100's training set. As in the paper, its test set gives 4,000 unlabeled
# and 2,000 holdout rows, and the labeled rows come from the other 4,000.
trainer:
  max_epochs: 200
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs, name: cifar100}
model:
  model:
    class_path: lightning_semicp.vision.models.TorchvisionClassifier
    init_args: {name: resnet50, num_classes: 100, small_images: true}
  optimizer:
    class_path: torch.optim.SGD
    init_args: {lr: 0.1, momentum: 0.9, weight_decay: 0.0005}
  scheduler:
    class_path: torch.optim.lr_scheduler.CosineAnnealingLR
    init_args: {T_max: 200}
data:
  dataset: CIFAR100
  root: data
  n_labeled: 80
  n_unlabeled: 4000
  n_holdout: 2000
  augment: true
  batch_size: 128
  num_workers: 4
semicp:
  alpha: 0.1
  score: thr
