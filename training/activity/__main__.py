import numpy as np

from training.activity.corpus import UNSEEN, recordings
from training.activity.examples import examples
from training.activity.fit import fit
from vitalgate_plugins.detectors.activity.model import MODEL_FILE

everything = examples(list(recordings()))
model = fit(everything.where(everything.fold != UNSEEN))
layers = (each.astype(np.float16) for each in model.layers)
np.savez_compressed(MODEL_FILE, *layers, mean=model.mean, scale=model.scale)
print(f"wrote {MODEL_FILE}")
