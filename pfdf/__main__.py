"""Run the command line as ``python -m pfdf``."""

import sys

from pfdf.cli import main

if __name__ == "__main__":
    sys.exit(main())
