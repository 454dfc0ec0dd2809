"""What the readers that rest on an optional package share."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pfdf.errors import PfdfError
from pfdf.io.formats.records import Record

if TYPE_CHECKING:
    import pandas as pd


def imported(package: str, purpose: str, extra: str) -> Any:
    try:
        return import_module(package)
    except ImportError:
        raise PfdfError(f'{purpose} needs an extra: pip install "pfdf[{extra}]"') from None


def records_of(frame: "pd.DataFrame", problems: list[str], prefix: str = "") -> list[Record]:
    """Return a table's rows, labelled by the first level of their index. Each level is a cell too."""
    table = frame.loc[:, ~frame.columns.duplicated() & ~frame.columns.isin(frame.index.names)].reset_index()
    return [Record(f"{prefix}{row[table.columns[0]]}", row, problems) for row in table.to_dict("records")]  # type: ignore[arg-type]
