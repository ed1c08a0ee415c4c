"""A classifier with one hidden layer, small enough to keep as JSON."""

import json
import math
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from vitalgate.api import Array

MODELS = Path(__file__).parents[1] / "models"
"""The folder of the trained models that ship with the plugins."""


@dataclass(frozen=True, eq=False)
class Network:
    """A network is a binary classifier with one hidden layer."""

    low: Array
    high: Array
    """Features are held between these, so that it never extrapolates beyond its training."""
    hidden: Array
    hidden_bias: Array
    output: Array
    output_bias: Array

    def log_odds(self, features: Array) -> Array:
        """For features along the last axis."""
        held = np.minimum(np.maximum(features, self.low), self.high)
        odds: Array = np.tanh(held @ self.hidden + self.hidden_bias) @ self.output
        return odds + self.output_bias

    def probability(self, features: Array) -> float:
        return 0.5 + 0.5 * math.tanh(float(self.log_odds(features)) / 2)

    def save(self, path: Path) -> None:
        arrays = {each.name: getattr(self, each.name).round(5).tolist() for each in fields(self)}
        path.write_text(json.dumps(arrays, separators=(",", ":")) + "\n")

    @classmethod
    def load(cls, path: Path) -> "Network":
        return cls(**{name: np.array(each) for name, each in json.loads(path.read_text()).items()})
