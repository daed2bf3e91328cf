"""Reading large data files, beside pandas. The data are made up."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas

from merlin.fitting.data.dataset import Reading
from merlin.fitting.data.reader import read

ROWS = 10**6
MOST = 2.5  # times pandas' time
REPEATS = 7


def stamp(k):
    return f"2024-05-{6 + k // 86400:02} {k // 3600 % 24:02}:{k // 60 % 60:02}:{k % 60:02}"


# The header, a row, and what pandas must be told
KINDS = {
    "two columns of numbers": ("x,y", lambda k, x, y: f"{x},{y}", {}),
    "one y in 500 empty": ("x,y", lambda k, x, y: f"{x},{y * (k % 500 != 7)}", {}),
    "one x or y in 10 NA": (
        "x,y",
        lambda k, x, y: f"{x if k % 20 != 3 else 'NA'},{y if k % 20 != 7 else 'NA'}",
        {},
    ),
    "a column of labels": ("id,x,y", lambda k, x, y: f"s{k % 7},{x},{y}", {}),
    "labels ctrl, 1, 2, max": (
        "id,x,y",
        lambda k, x, y: f"{('ctrl', 1, 2, 'max')[k % 4]},{x},{y}",
        {},
    ),
    "time stamps, left as text": ("stamp,x,y", lambda k, x, y: f"{stamp(k)},{x},{y}", {}),
    "one line in 500 empty": ("x,y", lambda k, x, y: f"{x},{y}" + "\n" * (k % 500 == 7), {}),
    "every second line empty": ("x,y", lambda k, x, y: f"{x},{y}\n", {}),
    "Windows line ends": ("x,y\r", lambda k, x, y: f"{x},{y}\r", {}),
    "decimal commas": (
        "x;y",
        lambda k, x, y: f"{x};{y}".replace(".", ","),
        {"sep": ";", "decimal": ","},
    ),
    "aligned columns": ("x y", lambda k, x, y: f"{x:>12} {y:>16}", {"sep": r"\s+"}),
}


def write(path, header, row):
    noise = np.random.default_rng(0).normal(size=ROWS)
    lines = (row(k, f"{k / 4001:.9g}", f"{y:.9g}") for k, y in enumerate(noise))
    path.write_bytes("\n".join([header, *lines, ""]).encode())


def seconds(reader, *arguments, **options):
    """Processor time, summed over all threads."""
    begun = time.process_time()
    assert len(reader(*arguments, **options)) == ROWS
    return time.process_time() - begun


def main():
    print(f"{'A file of 1,000,000 rows':28} {'MERLIN':>7} {'pandas':>7} {'ratio':>6}")
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "million.csv"
        for kind, (header, row, options) in KINDS.items():
            write(path, header, row)
            pairs = [
                (seconds(read, path, Reading()), seconds(pandas.read_csv, path, **options))
                for _ in range(REPEATS)
            ]
            ours, theirs = np.min(pairs, axis=0)
            ratios.append(ours / theirs)
            print(f"{kind:28} {ours:7.2f} {theirs:7.2f} {ratios[-1]:6.1f}", flush=True)
    if max(ratios) > MOST:
        raise SystemExit(f"a file took more than {MOST} times as long as with pandas")


if __name__ == "__main__":
    main()
