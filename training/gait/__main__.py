"""Trains the gait networks, exports them, and calibrates the exported file."""

import json
from dataclasses import asdict

import numpy as np
import tensorflow as tf

from training.gait import networks
from training.gait.batches import Pool
from training.gait.calibrate import calibrate, draw_cohort
from training.gait.corpus import takes
from training.gait.export import Networks, to_tflite
from vitalgate_plugins.detectors.gait import CALIBRATION, COHORT, NETWORK
from vitalgate_plugins.detectors.gait.encoder import Encoder
from vitalgate_plugins.detectors.gait.gallery import Cohort


def main() -> None:
    tf.config.experimental.enable_op_determinism()
    found = takes("training")
    if not found:
        raise SystemExit("no recordings found; set VITALGATE_RECORDINGS to their folder")
    walks = Pool((take for take in found if take.is_walk), lambda take: take.walker)
    others = Pool((take for take in found if not take.is_walk), lambda take: take.path)
    trained = Networks(
        walking=networks.walking_network(walks, others, steps=2500, seed=0),
        waveform=networks.waveform_network(walks, steps=4000, seed=1),
        profile=networks.profile_network(walks, steps=4000, seed=2),
        spectrogram=networks.spectrogram_network(walks, steps=2000, seed=3),
    )
    NETWORK.write_bytes(to_tflite(trained, walks))
    encoder = Encoder(NETWORK)
    np.savez_compressed(COHORT, embeddings=draw_cohort(walks, encoder))
    calibration = calibrate(encoder, Cohort(COHORT))
    CALIBRATION.write_text(json.dumps(asdict(calibration), indent=2) + "\n")
    print(f"wrote {NETWORK}, {COHORT.name} and {CALIBRATION.name}: {calibration}")


if __name__ == "__main__":
    main()
