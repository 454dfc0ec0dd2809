"""The ``pfdf`` command."""

import gc
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from pfdf.commands.arguments import build_parser
from pfdf.commands.console import FAILED, INTERRUPTED, complain
from pfdf.errors import PfdfError, PfdfWarning

# The new objects between two searches for garbage. At Python's own 700, the imports alone set off hundreds of them.
_OBJECTS_PER_COLLECTION = 50_000


def program() -> int:
    """Run the command line in a process of its own, which can skip work that a user's program might need."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # pfdf calls FFTW directly. These stand-ins for other libraries' transforms would import all of Dask's arrays.
    sys.modules.setdefault("pyfftw.interfaces", ModuleType("pyfftw.interfaces"))
    status = main()
    # Every file is closed by now, and the system frees the memory sooner than Python's last search for garbage.
    gc.freeze()
    return status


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
