"""SemiCPModule for the `pytorch_lightning` package."""

from pytorch_lightning import LightningModule

from lightning_semicp.training.classifier import SetClassifier


class SemiCPModule(SetClassifier, LightningModule):
    __doc__ = SetClassifier.__doc__
