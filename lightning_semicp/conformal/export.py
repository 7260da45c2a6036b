"""A network and its calibration as one module, which compiles and exports."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

from torch import Tensor, nn

from lightning_semicp.conformal.estimate import Labeled
from lightning_semicp.conformal.groups import find_on_device
from lightning_semicp.conformal.inputs import as_outputs
from lightning_semicp.conformal.layers import call_model, find_layer, logits_in, record
from lightning_semicp.conformal.runtime.devices import is_exporting
from lightning_semicp.conformal.sets import prediction_sets
from lightning_semicp.conformal.settings import Settings


class SetPredictor(nn.Module):
    """Maps a network's inputs to prediction sets, bool [B, K]. `Calibration.wrap` makes one."""

    def __init__(
        self,
        net: nn.Module,
        settings: Settings,
        labeled: Labeled,
        table: Tensor,
        logits_fn: Callable[[Any, Any], Any] | None,
    ) -> None:
        super().__init__()
        self.net, self.logits_fn = net, logits_fn
        self.settings, self.scorer = settings, settings.scorer
        self.num_classes, self.groups = labeled.num_classes, labeled.groups
        self.centroids = labeled.centroids
        self.table = table  # not a buffer, which `.half()` would round
        self._heard: list[Tensor] = []
        if self.centroids is not None:
            # A graph cannot add a hook as it runs, so one stays on a copy that shares the weights.
            shared = {id(tensor): tensor for tensor in (*net.parameters(), *net.buffers())}
            self.net = deepcopy(net, shared)
            find_layer(self.net, self.centroids.layer).register_forward_hook(self._record)

    def _record(self, layer: nn.Module, inputs: Any, output: Any) -> None:
        record(self._heard, layer, inputs, output)

    def forward(self, inputs: Any, groups: Tensor | None = None) -> Tensor:
        """`groups` [B] holds integer groups, or for string groups their index in `self.groups`."""
        if self.scorer.score.randomized and is_exporting():
            raise ValueError(
                "A randomized score cannot be exported: its draw is a hash of the logits, whose "
                "last bits differ between runtimes. Calibrate with `randomized=False`, or export "
                "the network alone and call `calibration.predict` on its logits."
            )
        if (groups is not None) != (bool(self.groups) and self.centroids is None):
            raise ValueError(
                "Pass `groups` [B] after the inputs if, and only if, the calibration was made with "
                "groups of your own. Several inputs go in one dict."
            )
        outputs = logits_in((self.logits_fn or call_model)(self.net, inputs))
        x = as_outputs("the network's output", outputs, self.scorer.probs, self.num_classes)
        entries = None
        if self.centroids is not None:
            entries = self.centroids.assign(self._heard[-1])
            self._heard.clear()
        elif groups is not None:
            entries = find_on_device(groups, self.groups)
        return prediction_sets(x, self.table, entries, self.scorer, self.settings.allow_empty)[0]
