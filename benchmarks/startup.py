"""The time to start and stop the shell, beside the time to import scipy.optimize."""

import statistics
import subprocess
import sys
import time

ROUNDS = 15
PEER = 'python -c "import scipy.optimize"'
COMMANDS = {
    PEER: ["-c", "import scipy.optimize"],
    'python -c "import numpy"': ["-c", "import numpy"],
    "merlin -c stop": ["-m", "merlin", "-c", "stop"],
}


def seconds(arguments):
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True)
    return time.perf_counter() - began


def main():
    for arguments in COMMANDS.values():  # fills the bytecode and file caches
        seconds(arguments)
    # The commands take turns, so that a change in the machine's load reaches them all.
    rounds = [{name: seconds(words) for name, words in COMMANDS.items()} for _ in range(ROUNDS)]
    medians = {name: statistics.median(times[name] for times in rounds) for name in COMMANDS}
    print(f"{f'Median of {ROUNDS} starts':<36}{'Seconds':>8}{'Ratio':>7}")
    for name, median in medians.items():
        print(f"{name:<36}{median:>8.3f}{median / medians[PEER]:>7.2f}")


if __name__ == "__main__":
    main()
