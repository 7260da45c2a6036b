"""`python -m lightning_semicp` is the `semicp` command."""

import sys

from lightning_semicp.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
