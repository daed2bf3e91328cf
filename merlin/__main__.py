"""`python -m merlin` is the `merlin` command."""

import sys

from merlin.cli import main

if __name__ == "__main__":
    sys.exit(main())
