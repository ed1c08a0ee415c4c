from training.activity.corpus import UNSEEN, recordings
from training.activity.examples import examples
from training.activity.fit import fit
from vitalgate_plugins.detectors.activity.model import MODEL_FILE

everything = examples(list(recordings()))
fit(everything.where(everything.fold != UNSEEN)).save(MODEL_FILE)
print(f"wrote {MODEL_FILE}")
