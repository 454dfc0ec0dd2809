"""The ``pfdf`` command."""

import warnings
from collections.abc import Sequence
from importlib import import_module

from pfdf.commands.arguments import build_parser
from pfdf.commands.console import FAILED, INTERRUPTED, complain
from pfdf.errors import PfdfError, PfdfWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status: 0, 1 for a fault in the input, or 130 after Ctrl-C."""
    parser = build_parser()
    arguments = parser.parse_args(argv)
    if "handler" not in arguments:
        parser.exit(2, parser.format_help())
    module, function = arguments.handler
    with warnings.catch_warnings():
        warnings.simplefilter("default", PfdfWarning)
        warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
        try:
            return getattr(import_module(f"pfdf.commands.{module}"), function)(arguments) or 0
        except PfdfError as error:
            complain(f"error: {error}")
        except MemoryError:
            complain("error: out of memory; ask for fewer outputs with --outputs, or use fewer --threads")
        except KeyboardInterrupt:
            complain("interrupted")
            return INTERRUPTED
    return FAILED
