"""A stand-in for a simulation that knows nothing of MERLIN: a swinging, damped pendulum.

It reads `key = value` lines from the file that it is given, and writes misfit.txt: how far its
angles lie from those in a file of observations. Like many real programs, it can give up.
"""

import math
import sys
from pathlib import Path

STEP = 0.01  # seconds


def angle_at(end, length, damping, angle):
    speed = 0.0
    for _ in range(round(end / STEP)):
        angle += STEP / 2 * speed
        speed += STEP * (-9.81 / length * math.sin(angle) - damping * speed)
        angle += STEP / 2 * speed
    return angle


lines = Path(sys.argv[1]).read_text().splitlines()
model = {key.strip(): float(value) for key, value in (line.split("=") for line in lines)}
if model["length"] <= 0 or model["damping"] < 0:
    sys.exit("pendulum: the length must be positive and the damping not negative")

rows = [row.split() for row in Path("observed.txt").read_text().splitlines() if row[0] != "#"]
misfits = [angle_at(float(time), **model) - float(seen) for time, seen in rows]
Path("misfit.txt").write_text("Simulated minus observed\n" + "".join(f"{m!r}\n" for m in misfits))
