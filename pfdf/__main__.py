"""Run the command line as ``python -m pfdf``."""

import sys

from pfdf.cli import program

if __name__ == "__main__":
    sys.exit(program())
