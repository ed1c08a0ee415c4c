"""Writes the models that the plugin loads."""

from pathlib import Path

from training.sleep.corpus import is_tuning
from training.sleep.fitting import BEATS, RATES, train
from vitalgate_plugins.dsp.network import MODELS


def is_shipped(path: Path) -> bool:
    """Scored nights are too few to spare. The other sets keep their second half for measuring."""
    return path.parent.name == "slpdb" or is_tuning(path)


if __name__ == "__main__":
    for source, spacings in (("beats", BEATS), ("rates", RATES)):
        for name, network in train(is_shipped, spacings)._asdict().items():
            network.save(MODELS / f"sleep_{source}_{name}.json")
    print(f"Wrote the sleep models in {MODELS}")
