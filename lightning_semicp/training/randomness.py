"""Using the global generators without leaving a trace in them."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from pytorch_lightning.utilities.seed import isolate_rng


@contextmanager
def fixed_randomness() -> Iterator[None]:
    """Make the CPU's generators the same on every process, and restore them afterwards."""
    with isolate_rng(include_cuda=False):
        random.seed(0)
        np.random.seed(0)
        torch.default_generator.manual_seed(0)
        yield
