"""Peak memory of the command line on a series, and on one ten times as long.

Usage: python benchmarks/series_memory.py [FRAMES]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

SIDE = 256
CASES = [
    (".tif", ".tif"),
    (".lzw.tif", ".fits"),
    (".fits", ".fits"),
    (".npy", ".npy"),
    (".h5", ".h5"),
    (".mrc", ".tif"),
]
TIE = "--z 10mm --energy 20keV --pixel-size 1um --delta-beta 500 --quiet"


def write_projections(path: Path, count: int) -> None:
    """Noisy 16-bit radiographs of a ball."""
    import h5py
    import mrcfile
    import numpy as np
    import tifffile
    from astropy.io import fits

    y, x = np.indices((SIDE, SIDE)) / SIDE - 0.5
    image = 1e4 * np.exp(-np.sqrt(np.clip(0.1 - y**2 - x**2, 0, None)))
    series = np.repeat(np.random.default_rng(0).poisson(image).astype(np.uint16)[None], count, 0)
    if path.suffix == ".tif":
        tifffile.imwrite(path, series, compression="lzw" if ".lzw" in path.name else None)
    elif path.suffix == ".fits":
        fits.writeto(path, series)
    elif path.suffix == ".mrc":
        mrcfile.new(path, series).close()
    elif path.suffix == ".npy":
        np.save(path, series)
    else:
        with h5py.File(path, "w") as file:
            file["data"] = series


def peak_mebibytes(arguments: list[str]) -> float:
    """Runs Python in a new process and returns that process's peak resident memory."""
    process = subprocess.Popen([sys.executable, *arguments])
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"failed: {' '.join(arguments)}")
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main(frames: int) -> None:
    print(f"| input | output | {frames} frames | {10 * frames} frames |\n|---|---|---|---|")
    for source, target in CASES:
        peaks = []
        for count in (frames, 10 * frames):
            with tempfile.TemporaryDirectory() as folder:
                paths = f"{folder}/in{source}", f"{folder}/out{target}"
                # A child's peak starts at its parent's, so this process must stay small.
                peak_mebibytes([__file__, "--write", paths[0], str(count)])
                command = ["-m", "diffphase", "tie", paths[0], "-o", paths[1], *TIE.split()]
                peaks.append(f"{peak_mebibytes(command):.1f} MiB")
        print(f"| {source} | {target} | {' | '.join(peaks)} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_projections(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 200)
