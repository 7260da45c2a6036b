# A pretrained torchvision classifier at the paper's splits, with no training:
#   semicp validate --config configs/imagenet.yaml --model.model.name vit_b_16
# data/imagenet/val must hold the 50,000 validation images in their 1,000 class folders.
trainer:
  limit_train_batches: 0
  logger:
    class_path: CSVLogger
    init_args: {save_dir: runs, name: imagenet}
model:
  model:
    class_path: lightning_semicp.vision.models.TorchvisionClassifier
    init_args: {name: resnet50, weights: DEFAULT}
data:
  dataset: folder
  root: data/imagenet
  n_labeled: 100
  n_unlabeled: 20000
  n_holdout: 10000
  batch_size: 256
  num_workers: 8
semicp:
  alpha: 0.1
  score: thr
