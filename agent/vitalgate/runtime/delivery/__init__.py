"""Takes decisions to the journal, the broker and the actuators."""
