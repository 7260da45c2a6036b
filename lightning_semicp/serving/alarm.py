"""An alarm for a miss rate above `alpha + 0.02`, which may be looked at after every label.

It bets on three higher rates, beginning at any label. While the rate is not too high, the bets'
total is a supermartingale that starts at 1. So by Ville's inequality it ever reaches 20 with a
chance of at most 5%.
"""

from dataclasses import dataclass, field

_SLACK = 0.02  # without it, the swings of a calibration from few labels would set the alarm off
_RISES = (0.04, 0.1, 0.25)  # shares of the way from the tolerated miss rate to 1
_HORIZON = 200  # labels, within which half of the stake is placed
_FIRES_AT = 20


@dataclass
class Alarm:
    alpha: float
    labels: int = 0
    wealth: list[float] = field(default_factory=lambda: [0.0] * len(_RISES))
    fired: bool = False
    largest: int = 0  # the most true labels that an example has had

    def add(self, missed: int, size: int = 1) -> None:
        """Take one example, whose sets missed that many of its `size` true labels."""
        tolerated = self.alpha + _SLACK
        if self.fired or tolerated >= 1:
            return
        # Coverage counts each true label, so an example with fewer of them has less say.
        say, self.largest = min(1, size / max(1, self.largest)), max(self.largest, size)
        miss = tolerated + say * (missed / size - tolerated)
        self.labels += 1
        unplaced = _HORIZON / (_HORIZON + self.labels)
        stake = _HORIZON / (_HORIZON - 1 + self.labels) - unplaced
        rates = (tolerated + (1 - tolerated) * rise for rise in _RISES)
        self.wealth = [
            (wealth + stake) * (miss * rate / tolerated + (1 - miss) * (1 - rate) / (1 - tolerated))
            for wealth, rate in zip(self.wealth, rates, strict=True)
        ]
        self.fired = sum(self.wealth) / len(_RISES) + unplaced >= _FIRES_AT
