"""From a wearer's samples to readings."""
