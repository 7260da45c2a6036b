"""`fits` tells a network from another by whatever decides its outputs, and by nothing else."""

import copy

import pytest
import torch
from torch import nn
from torch.ao.quantization import quantize_dynamic
from torchmetrics import ConfusionMatrix

from lightning_semicp import Calibration, SemiCPModule
from lightning_semicp.conformal.weights import checksums
from tests import toys
from tests.toys import Plain, callback, trainer


class Integers(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("table", torch.randint(-9, 9, (4, 4), dtype=torch.int8))

    def forward(self, x):
        return x @ self.table.float()


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(4, 4)

    def forward(self, x):
        return self.lstm(x[None])[0][0]


class LeftOut(nn.Linear):
    def state_dict(self, *, destination=None, **kwargs):
        return {} if destination is None else destination


class Projection(nn.Module):
    def __init__(self, as_buffer):
        super().__init__()
        if as_buffer:
            self.register_buffer("matrix", torch.randn(4, 4), persistent=False)
        else:
            self.matrix = torch.randn(4, 4)

    def forward(self, x):
        return x @ self.matrix


class Sparse(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("matrix", torch.randn(4, 4).to_sparse())

    def forward(self, x):
        return torch.sparse.mm(self.matrix, x.T).T


def calibrated(net):
    model, semicp = Plain(), callback()
    model.net = net
    trainer(semicp).validate(model)
    return Calibration.load(semicp.calibration_path), model


@pytest.mark.parametrize(
    "make",
    [
        lambda: quantize_dynamic(nn.Sequential(nn.Linear(4, 4, bias=False))),
        lambda: quantize_dynamic(Recurrent()),
        Integers,
        lambda: LeftOut(4, 4),
        lambda: Projection(as_buffer=True),
        lambda: Projection(as_buffer=False),
        Sparse,
    ],
    ids=["packed", "packed LSTM", "integer", "left out", "unsaved buffer", "attribute", "sparse"],
)
def test_another_network_does_not_fit(make):
    def seeded(seed):
        torch.manual_seed(seed)
        return make()

    calibration, _ = calibrated(seeded(0))
    assert calibration.fits(seeded(0))
    assert not calibration.fits(seeded(1))


def test_two_networks_that_changed_places_do_not_fit():
    calibration, model = calibrated(nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4)))
    assert calibration.fits(copy.deepcopy(model).half())
    model.net = model.net[::-1]
    model.net = nn.Sequential(*model.net)
    assert not calibration.fits(model)


def test_what_does_not_decide_the_outputs_may_change():
    class Busy(Projection):
        def __init__(self):
            super().__init__(as_buffer=True)
            self.net, self.unused = toys.network(), nn.LazyLinear(2)
            self.confusion = ConfusionMatrix("binary")
            self.confusion.persistent(True)
            self.register_buffer("calls", torch.tensor(0))
            self.register_buffer("statistics", torch.randn(4), persistent=False)
            self.register_buffer("scratch", torch.zeros(4), persistent=False)

        def forward(self, x):
            self.calls += 1
            self.scratch.copy_(x[0])
            return self.net(super().forward(x))

    calibration, model = calibrated(Busy())
    model.eval()(torch.randn(2, 4))
    model.net.confusion.update(torch.ones(3), torch.ones(3))
    model.net.statistics.normal_()
    model.net.net[1].num_batches_tracked += 1
    model.net.matrix *= 1 + 1e-6  # as if another machine had computed it
    assert calibration.fits(model)


def test_a_calibration_of_format_1_keeps_its_check():
    path = toys.ROOT / "tests" / "fixtures" / "calibrated_v1.ckpt"
    net = toys.network()
    net.load_state_dict({k[6:]: v for k, v in torch.load(path)["state_dict"].items()})
    calibration = Calibration.from_json(Calibration.load(path).to_json())
    assert calibration.fits(nn.Sequential(net, Integers()))
    assert not calibration.fits(toys.network())


class Adapted(nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base, self.adapter = base, nn.Linear(4, 4)

    def forward(self, x):
        return self.base(x) + self.adapter(x)


def test_an_adapter_may_be_neither_left_out_nor_added():
    base = nn.Linear(4, 4)
    calibration, model = calibrated(Adapted(base))
    assert calibration.fits(model.net)
    assert not calibration.fits(base)

    calibration, model = calibrated(base)
    base.adapter = nn.Linear(4, 4)
    assert not calibration.fits(model)
    assert not calibration.fits(Adapted(base))


def test_tensors_that_forward_did_not_use_are_ignored():
    net = nn.Sequential(nn.Linear(4, 4))
    net[0].spare = nn.Linear(2, 2)
    model, semicp = Plain(), callback()
    model.net, model.average = net, nn.Sequential(nn.Linear(4, 4))
    trainer(semicp).validate(model)
    assert not semicp.calibration.fits(model.average)

    nn.init.zeros_(net[0].spare.weight)
    nn.init.zeros_(model.average[0].weight)
    model.loss = nn.CrossEntropyLoss(torch.rand(4))
    assert semicp.calibration.fits(model)
    assert semicp.calibration.fits(net)
    del net[0].spare
    assert semicp.calibration.fits(net)


@pytest.mark.parametrize("persistent", [True, False])
def test_a_part_that_lacks_the_modules_own_buffer_does_not_fit(persistent):
    model, semicp = Plain(), callback(logits_fn=lambda m, batch: m(batch[0] - m.mean))
    model.register_buffer("mean", torch.randn(4), persistent)
    trainer(semicp).validate(model)
    assert semicp.calibration.fits(model)
    assert not semicp.calibration.fits(model.net)


def test_an_expert_that_only_later_rows_reach_is_used():
    class Experts(nn.ModuleList):
        def forward(self, x):
            return self[len(x) < 16](x)

    calibration, model = calibrated(Experts([nn.Linear(4, 4), nn.Linear(4, 4)]))
    assert calibration.fits(model)
    nn.init.zeros_(model.net[1].weight)
    assert not calibration.fits(model)


def test_weights_whose_result_is_cached_count():
    class Caching(nn.Linear):
        cache = None

        def forward(self, x):
            self.cache = self.weight.detach().clone() if self.cache is None else self.cache
            return x @ self.cache + self.bias

    (net := Caching(4, 4))(torch.zeros(4))
    calibration, model = calibrated(net)
    net.cache = None
    assert calibration.fits(model)
    nn.init.zeros_(net.weight)
    assert not calibration.fits(model)


@pytest.mark.parametrize("stage", ["fit", "validate"])
def test_the_weights_are_hashed_once(stage, monkeypatch):
    hashed, checksums_of = [], checksums._checksums
    monkeypatch.setattr(checksums, "_checksums", lambda *a: hashed.append(1) or checksums_of(*a))
    getattr(trainer(callback()), stage)(SemiCPModule(nn.Linear(4, 4)), toys.loader(toys.TRAIN))
    assert len(hashed) == 2  # the weight and the bias
