"""Where public objects lived in earlier releases, since pickles name their modules."""

import sys
from importlib import import_module

_MOVED = {
    "_sensors.apertures": "_optics.apertures",
    "_sensors.detector": "_optics.detector",
    "_sensors.modes": "_optics.zernike",
}


def answer_to_former_names() -> None:
    """Let `pickle` find each moved module under its former name."""
    for former, present in _MOVED.items():
        sys.modules[f"diffphase.{former}"] = import_module(f"diffphase.{present}")
