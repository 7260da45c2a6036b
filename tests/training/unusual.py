"""Modules, callbacks and Trainer flags that make validation differ from a plain forward pass."""

import copy

import pytorch_lightning as pl
import torch
from torch import nn
from torchmetrics import MeanMetric

from tests import toys
from tests.toys import Plain


class Recording(Plain):
    """Keeps the logits of its latest validation, and sums them up as modules often do."""

    def on_validation_epoch_start(self):
        self.outputs = []

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        super().validation_step(batch, batch_idx, dataloader_idx)
        self.outputs.append(self(batch[0]).detach())

    def on_validation_epoch_end(self):
        self.validated = torch.cat(self.outputs)


class BatchStatistics(Recording):
    def on_validation_model_eval(self):
        self.eval()
        self.net[1].train()


class Logs(Recording):
    def __init__(self):
        super().__init__()
        self.size = MeanMetric()

    def forward(self, x):
        self.size.update(x.abs().mean())
        self.log("size", x.abs().mean())
        return self.net(x)


class NeedsGradients(Recording):
    def on_validation_model_eval(self):
        self.eval()
        torch.set_grad_enabled(True)

    def forward(self, x):
        if self.training:
            return self.net(x)
        x = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(self.net(x).sum(), x)
        return self.net(x + 0.1 * slope)


class PreparesItself(Recording):
    def on_validation_start(self):
        self.prototypes = self.net[-1].bias.detach() * 3

    def on_validation_end(self):
        del self.prototypes

    def forward(self, x):
        return self.net(x) + (0 if self.training else self.prototypes)


class ScalesEachBatch(Recording):
    def on_validation_batch_start(self, batch, batch_idx, dataloader_idx=0):
        batch[0] = batch[0] * 0.5


class ScalesByLoader(Recording):
    """As Lightning has it, with one loader there is no `dataloader_idx`."""

    def on_validation_batch_start(self, batch, batch_idx):
        batch[0][:, 1].mul_(2)


class Switches(Recording):
    temperature = 1

    def on_validation_epoch_start(self):
        super().on_validation_epoch_start()
        self.temperature = 3.0

    def on_validation_end(self):
        del self.temperature

    def forward(self, x):
        return self.net(x) / self.temperature


class SwitchesUntilTraining(Switches):
    def on_validation_start(self):
        self.hparams.shift = 1.0

    def on_validation_end(self):
        pass

    def on_train_epoch_end(self):
        self.temperature, self.hparams.shift = 1.0, 0.0

    def forward(self, x):
        return super().forward(x + self.hparams.get("shift", 0))


class SwitchesEachBatch(Recording):
    temperature = 1.0

    def on_validation_batch_start(self, *_):
        self.temperature = 3.0

    def on_validation_batch_end(self, *_):
        del self.temperature

    def forward(self, x):
        return self.net(x) / self.temperature


class MergesInEvalMode(Recording):
    """As LoRA layers may, whose adapter would not train once it is merged."""

    def train(self, mode=True):
        self.net[0].requires_grad_(mode)
        return super().train(mode)

    def on_validation_model_train(self):
        self.train()


class SwapsALayer(Recording):
    def on_validation_start(self):
        self.net[2] = nn.Tanh().eval()

    def on_validation_end(self):
        self.net[2] = nn.ReLU()


class SetsModes(Recording):
    def on_validation_start(self):
        self.net[1].train()
        self.net[1].momentum = 0.0

    def on_validation_end(self):
        self.net[1].momentum = 0.1


class SwapsWithTheMode(Recording):
    """As a schedule-free optimizer does."""

    def on_validation_model_eval(self):
        self.eval().net[-1].weight.data *= 2

    def on_validation_model_train(self):
        self.train().net[-1].weight.data /= 2


class SwapsForEachBatch(Recording):
    def on_validation_batch_start(self, *_):
        self.net[-1].weight.data *= 2

    def on_validation_batch_end(self, *_):
        self.net[-1].weight.data /= 2


class NeedsAnObject(Recording):
    def on_validation_start(self):
        self.tools = {"scale": 2}

    def on_validation_end(self):
        self.tools = {}

    def forward(self, x):
        return self.net(x) * (1 if self.training else self.tools["scale"])


class Steering(pl.Callback):
    def on_validation_start(self, trainer, module):
        self.handle = module.net.register_forward_hook(lambda layer, x, y: y / 2)

    def on_validation_end(self, trainer, module):
        self.handle.remove()


class Transfers(Recording):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [batch[0] + self.trainer.validating, *batch[1:]]


class Lazy(Recording):
    def __init__(self):
        super().__init__()
        self.net[0], self.unused = nn.LazyLinear(8), nn.LazyLinear(3)

    def configure_optimizers(self):
        return torch.optim.SGD(self.net.parameters(), lr=0.3)


class InitializesFromData(Recording):
    shift = None

    def forward(self, x):
        if self.shift is None:
            self.shift = x.mean(0)
        return self.net(x - self.shift)


class StepsByHand(Recording):
    """Its optimizer never advances `global_step`, and its scheduler steps after validation."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)]

    def training_step(self, batch, batch_idx):
        optimizer = self.optimizers(use_pl_optimizer=False)
        optimizer.zero_grad()
        self.manual_backward(super().training_step(batch, batch_idx))
        optimizer.step()

    def on_validation_epoch_end(self):
        if self.trainer.state.fn == "fit":
            self.lr_schedulers().step()
        super().on_validation_epoch_end()


class Averaging(pl.Callback):
    """Swaps an average in for validation and testing, and writes it into checkpoints."""

    def __init__(self, begin="start", end="end", stateful=True):
        self.average, self.stateful = None, stateful
        for loop in ("validation", "test"):
            setattr(self, f"on_{loop}_{begin}", self.swap)
            setattr(self, f"on_{loop}_{end}", self.swap)

    def on_train_batch_end(self, trainer, module, *_):
        now = copy.deepcopy(dict(module.named_parameters()))
        self.average = {k: (self.average or now)[k].lerp(v, 0.2).detach() for k, v in now.items()}

    def swap(self, trainer, module):
        for name, parameter in module.named_parameters() if self.average else ():
            own = parameter.detach().clone()
            parameter.data.copy_(self.average[name])
            self.average[name] = own

    def on_save_checkpoint(self, trainer, module, checkpoint):
        checkpoint["state_dict"].update(self.average or {})

    def state_dict(self):
        return {"average": self.average} if self.stateful else {}

    def load_state_dict(self, state):
        self.average = state["average"]


class Doubling(pl.strategies.SingleDeviceStrategy):
    def validation_step(self, batch, *args):
        return super().validation_step([batch[0] * 2, *batch[1:]], *args)


def compiled():
    module = Recording()
    module.net = torch.compile(module.net, backend="eager")
    return module


# Each makes a module, its callbacks and the Trainer's flags.
SETUPS = {
    **{
        kind.__name__: lambda kind=kind: (kind(), [], {})
        for kind in (Recording, BatchStatistics, Logs, PreparesItself, ScalesEachBatch, Transfers)
    },
    **{
        kind.__name__: lambda kind=kind: (kind(), [], {})
        for kind in (
            ScalesByLoader,
            Switches,
            SwitchesUntilTraining,
            SwitchesEachBatch,
            MergesInEvalMode,
            SetsModes,
            SwapsALayer,
            SwapsWithTheMode,
            SwapsForEachBatch,
            NeedsAnObject,
        )
    },
    "steering": lambda: (Recording(), [Steering()], {}),
    "lazy": lambda: (Lazy(), [], {}),
    "data-dependent start": lambda: (InitializesFromData(), [], {}),
    "steps by hand": lambda: (StepsByHand(), [], {}),
    "gradients": lambda: (NeedsGradients(), [], {"inference_mode": False}),
    "compiled": lambda: (compiled(), [], {}),
    "swap at start": lambda: (Recording(), [Averaging()], {}),
    "swap at epoch start": lambda: (Recording(), [Averaging("epoch_start", "epoch_end")], {}),
    "strategy": lambda: (Recording(), [], {"strategy": Doubling()}),
    "bf16-mixed": lambda: (Recording(), [], {"precision": "bf16-mixed"}),
    "64-true": lambda: (Recording(), [], {"precision": "64-true"}),
    "accumulation": lambda: (Recording(), [], {"accumulate_grad_batches": 4}),
}
if toys.WeightAveraging:
    SETUPS["WeightAveraging"] = lambda: (Recording(), [toys.WeightAveraging()], {})
