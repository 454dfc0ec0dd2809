"""A progress bar for long runs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: float, unit: str, show: bool | None) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances a bar on stderr. With ``show=None`` it appears on a terminal, after 2 s."""
    if not (show or (show is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit, delay=0 if show else 2, leave=False) as bar:
        yield bar.update
