"""Pickles name their modules, so those of earlier releases must still be found."""

import subprocess
import sys

NAMED = [
    ("_sensors.detector", "Detector"),
    ("_calibration.report", "Calibration"),
    ("_sensors.apertures", "circular_aperture"),
    ("_sensors.modes", "zernike_modes"),
]


def test_a_fresh_process_finds_what_has_moved():
    streams = [f"cdiffphase.{module}\n{name}\n.".encode() for module, name in NAMED]
    script = f"import pickle; print(*(pickle.loads(s).__name__ for s in {streams}))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == [name for _, name in NAMED], done.stderr
