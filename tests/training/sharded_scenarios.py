"""Runs with two processes under `ModelParallelStrategy`, for `test_distributed`."""

import json
import os
from pathlib import Path

import fsspec
import torch
from fsspec.implementations.local import LocalFileSystem
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.strategies import ModelParallelStrategy
from torch import nn
from torch.distributed._composable.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.utils.data import DataLoader

from tests import toys
from tests.toys import HOLDOUT, LABELED, UNLABELED, Plain, Stream, loader


class Whole(Plain):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 4))


class Sharded(Whole):
    configured = False

    def configure_model(self):
        if not self.configured:
            self.configured = True
            self.shard()

    def shard(self):
        for part in (self.net[0], self.net[2], self.net):
            fully_shard(part, mesh=self.device_mesh["data_parallel"])


class TensorParallel(Sharded):
    def shard(self):
        plan = {"0": ColwiseParallel(), "2": RowwiseParallel()}
        parallelize_module(self.net, self.device_mesh["tensor_parallel"], plan)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.3, foreach=False)


class Bucket(LocalFileSystem):
    """A remote store that all processes can reach."""

    protocol = "bucket"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("bucket://"))


# The module, the data-parallel size, whether checkpoints are sharded, and the callback's options.
SCENARIOS = {
    "uneven": (Sharded, 2, False, {"every_n_epochs": 1}),
    "a process with no rows": (Sharded, 2, True, {"labeled": loader(LABELED, 64)}),
    "stream": (Sharded, 2, True, {"unlabeled": DataLoader(Stream(UNLABELED), 16)}),
    "best": (Sharded, 2, False, {"weights": "best"}),
    "best of shards": (Sharded, 2, True, {"weights": "best"}),
    "tensor parallel": (TensorParallel, 1, False, {}),
}


def scenario(name):
    kind, replicas, shards, options = SCENARIOS[name]

    def trainer(*callbacks):
        strategy = ModelParallelStrategy(
            replicas, 2 // replicas, save_distributed_checkpoint=shards
        )
        return toys.trainer(*callbacks, strategy=strategy, devices=2)

    semicp = toys.callback(dirpath=name, **options)
    saver = ModelCheckpoint(f"{name}/saved", "best", monitor="worsening")
    trainer(semicp, saver).fit(kind(), loader(toys.TRAIN), loader(HOLDOUT))
    again = toys.callback()
    trainer(again).test(kind(), loader(HOLDOUT), semicp.checkpoint_path, verbose=False)
    counts = (semicp.calibration.n_labeled, semicp.calibration.n_unlabeled)
    return [semicp.calibration.threshold.item(), *counts, again.report.figures["test"].semicp.rows]


if __name__ == "__main__":
    found = {name: scenario(name) for name in SCENARIOS}
    fsspec.register_implementation("bucket", Bucket)
    remote = toys.callback(dirpath=f"bucket://{Path.cwd()}/remote")
    toys.trainer(remote, strategy=ModelParallelStrategy(2, 1), devices=2).validate(Sharded())
    found["remote"] = str(remote.checkpoint_path)
    Path(f"rank{os.environ['RANK']}.json").write_text(json.dumps(found))
