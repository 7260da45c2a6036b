# Add after another config to log to W&B: --config configs/digits.yaml --config configs/wandb.yaml
trainer:
  logger:
    class_path: WandbLogger
    init_args: {project: semicp, save_dir: runs, name: null}
