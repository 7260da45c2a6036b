"""The conditions by name. A new one needs its class, and an entry here."""

from lightning_semicp.conformal.conditions.base import ByClass, Condition, Marginal
from lightning_semicp.conformal.conditions.clusters import ByCluster
from lightning_semicp.conformal.conditions.groups import ByGroup

CONDITIONS: dict[str, Condition] = {
    "marginal": Marginal(),
    "class": ByClass(),
    "group": ByGroup(),
    "cluster": ByCluster(),
}
