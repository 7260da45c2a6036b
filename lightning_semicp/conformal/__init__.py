"""The method: scores, estimators, conditions and quantiles. Start with `pipeline.py`."""

from lightning_semicp.conformal.released import add_released_modules

add_released_modules()
