"""Run every benchmark that needs no outside data, or some: python -m benchmarks [NAME ...]"""

import os
import pkgutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def main():
    known = sorted({m.name for m in pkgutil.iter_modules([str(HERE)])} - {"__main__", "nist"})
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no benchmark is named {', '.join(unknown)}; there are {', '.join(known)}")
    # One thread for both sides of a comparison, and a fresh process for each benchmark.
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    failed = False
    for name in sys.argv[1:] or known:
        print(f"\n== {name}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        failed |= bool(subprocess.run(command, env=environment, cwd=HERE.parent).returncode)
    sys.exit(failed)


if __name__ == "__main__":
    main()
