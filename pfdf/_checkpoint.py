"""The saved state of a long run: a NumPy archive with a JSON header, replaced atomically and read without pickle."""

import dataclasses
import functools
import hashlib
import json
import os
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from pfdf._files import FilePath, check_writable, replacing
from pfdf._random import Seed, root_seed
from pfdf.errors import PfdfError

FORMAT, VERSION = "pfdf checkpoint", 1
# Counts the corrections to what a run computes. Checkpoints of the first release state none, and are revision 1.
REVISION = 3

_HEADER = "_header"
_OUTDATED = "it was written by an earlier pfdf, whose results for this study differ: "
# Saves are at least this far apart, and take at most this share of the time: work lost in a kill against work spent.
_LEAST_INTERVAL_S = 5.0
_MOST_TIME_SAVING = 0.05
# Fields that change when a study is moved or renamed, and move no figure.
_WORDS_ONLY = {"name", "source", "notes", "ac_notes"}
# The fields that the digests of revision 1 cover, in their order. A record that is not listed has gained none.
_FIRST_FIELDS = {
    "Model": """network inputs products demand_mva injection_mva generation_mw demand_map injection_map generation_map
        unit_rows unit_signals outage_rows outage_signals allocation reactive_limits limits""",
    "Network": "base_mva buses generators branches bus_aliases",
    "Buses": "number kind pd_mw qd_mvar gs_mw bs_mvar vm_pu va_deg base_kv vmin_pu vmax_pu",
    "Generators": "label bus pg_mw qg_mvar pmin_mw pmax_mw qmin_mvar qmax_mvar vg_pu in_service",
    "Branches": "label from_bus to_bus r_pu x_pu g_pu b_pu tap shift_deg rating_mva in_service",
    "FiniteInput": "values probability flux cycle_h",
    "CopulaInput": "marginals factor channels mean",
    "Allocation": "bounds_mw generator_shares load_shares hz_per_mw",
    "Limit": "output side level",
    "CascadeSettings": """ambient_c wind_m_s design_ambient_c design_wind_m_s calm_wind_m_s conductors turbines
        uncertainties outages load_std ambient_std turbine_std weibull restore_after_h load_level""",
    "Conductors": "diameter_mm resistance_ohm_per_km heat_capacity_j_per_m_k rated_current_a reconnect_h trips",
    "Turbines": "bus_at mw share available curve",
}
# The same for revision 2.
_SECOND_FIELDS = {
    "Model": """network inputs products demand_mva injection_mva generation_mw demand_map injection_map generation_map
        capacity_mw capacity_map unit_rows unit_signals outage_rows outage_signals allocation reactive_limits limits
        ratings merit_order controls groups plain_outages profiled_units""",
    "Network": """base_mva buses generators branches bus_aliases _regions _costs _listed_elements _profiles
        _rated_in_current _rated_kv _emergency_mva _zip_shares _tap_changers _switched_shunts _remote_controls""",
    "Profile": "index times dated values",
    "FiniteInput": "values probability flux cycle_h times utc step_h signal_names",
    "Ratings": "by_current ends_mva ka_per_mva rules idle_rules",
    "Limit": "output side level allowed_minutes required_share window_h",
}
_EARLIER_FIELDS = {1: _FIRST_FIELDS, 2: _SECOND_FIELDS}


class Checkpoint:
    """The file in which one run keeps its state. With no path it keeps nothing.

    A file that belongs to another kind of run, study, settings or seed is refused and left as it is. ``outdated``
    may give, for a revision, why it and those before it computed something else for this study. Their files are
    refused too.

    Attributes
    ----------
    seed
        The run's root seed. A resumed run that was given none takes the stored one.
    state
        The arrays that an earlier run saved last, or None.
    """

    def __init__(
        self,
        path: FilePath | None,
        *,
        kind: str,
        study: object,
        settings: Mapping[str, Any],
        rng: Seed,
        outdated: Mapping[int, str] | None = None,
    ) -> None:
        self.seed = root_seed(rng)
        self.state: dict[str, np.ndarray] | None = None
        self._next_save, self._revision = 0.0, REVISION
        if path is not None and not isinstance(path, str | os.PathLike):
            raise PfdfError(f"checkpoint must be the path of a file, not {path!r}")
        self._path = None if path is None else Path(path)
        if self._path is None:
            return
        self._header = {
            "format": FORMAT,
            "version": VERSION,
            "revision": REVISION,
            "kind": kind,
            "study": fingerprint(study),
            "settings": json.loads(json.dumps(dict(settings))),
        }
        if self._path.exists():
            stored, self.state = _read(self._path)
            self.seed = stored["seed"] if rng is None else self.seed
            self._refuse_another_run(stored, study, outdated or {})
        check_writable(self._path)

    @property
    def due(self) -> bool:
        """Whether it is time to save again."""
        return self._path is not None and time.monotonic() >= self._next_save

    def save(self, state: Mapping[str, Any]) -> None:
        """Replace the file. A kill at any moment leaves either the old state or the new one."""
        if self._path is None:
            return
        started = time.monotonic()
        arrays: dict[str, Any] = {_HEADER: json.dumps(self._header | {"seed": self.seed}), **state}
        with replacing(self._path) as file:
            np.savez(file, **arrays)
        now = time.monotonic()
        self._next_save = now + max(_LEAST_INTERVAL_S, (now - started) / _MOST_TIME_SAVING)

    def refuse_first_release(self, cause: str) -> None:
        """Refuse a file of the first release, for a cause that only its `state` shows."""
        if self._revision == 1:
            raise self._refusal(_OUTDATED + cause)

    def _refuse_another_run(self, stored: Mapping[str, Any], study: object, outdated: Mapping[int, str]) -> None:
        revision = self._revision = stored.get("revision", 1)
        theirs = {**stored["settings"], "rng": stored["seed"]}
        ours = {**self._header["settings"], "rng": self.seed}
        changed = [key for key in ours | theirs if theirs.get(key) != ours.get(key)]
        corrections = [cause for last, cause in outdated.items() if cause and revision in range(1, last + 1)]
        if stored["kind"] != self._header["kind"]:
            cause = f"it was written by {stored['kind']}, not {self._header['kind']}"
        elif revision not in (*_EARLIER_FIELDS, REVISION):
            cause = "it was written by a later pfdf, whose results may differ"
        elif corrections:
            cause = _OUTDATED + "; ".join(corrections)
        elif stored["study"] != fingerprint(study, _EARLIER_FIELDS.get(revision)):
            cause = "it belongs to a different study: the network, the inputs or the limits differ"
            cause += ", or the earlier pfdf that wrote it read them differently" * (revision < REVISION)
        elif changed:
            cause = "it was written with other settings: " + ", ".join(
                f"{key} was {theirs.get(key)} and is now {ours.get(key)}" for key in changed
            )
        else:
            return
        raise self._refusal(cause)

    def _refusal(self, cause: str) -> PfdfError:
        return PfdfError(f"checkpoint {self._path}: {cause}. Name another file, or delete this one to start again")


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    unreadable = PfdfError(f"checkpoint {path}: the file is damaged, or is not a pfdf checkpoint")
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            state = dict(archive)
        header = json.loads(str(state.pop(_HEADER)))
    except OSError as cause:
        raise PfdfError(f"checkpoint {path}: cannot be read: {cause.strerror or cause}") from None
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        raise unreadable from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise unreadable
    if header.get("version") != VERSION:
        raise PfdfError(f"checkpoint {path}: its format is version {header.get('version')}; this pfdf reads {VERSION}")
    if not {"kind", "study", "settings", "seed"} <= header.keys():
        raise unreadable
    return header, state


def fingerprint(thing: object, fields: Mapping[str, str] | None = None) -> str:
    """Return a digest of the contents of nested dataclasses, arrays, laws and functions.

    ``fields`` may give, by the name of a dataclass, the only fields of it that count.
    """
    digest = hashlib.sha256()
    for part in _parts(thing, fields or {}):
        digest.update(len(part).to_bytes(8, "little") + part)
    return digest.hexdigest()


def _parts(thing: Any, fields: Mapping[str, str]) -> Iterator[bytes]:
    if thing is None or isinstance(thing, str | os.PathLike):
        yield str(thing).encode()
    elif isinstance(thing, np.ndarray | np.generic | int | float | complex):
        yield from _array_parts(np.asarray(thing))
    elif isinstance(thing, list | tuple):
        yield f"[{len(thing)}".encode()
        for item in thing:
            yield from _parts(item, fields)
    elif type(thing).__name__ in fields:
        names = fields[type(thing).__name__].split()
        names += _later_fields_in_use(thing, names) if fields is _SECOND_FIELDS else []
        yield from _parts([getattr(thing, name, None) for name in names], fields)
    else:
        yield from _parts(_contents(thing), fields)


def _later_fields_in_use(thing: Any, known: list[str]) -> list[str]:
    """Name the optional fields that a record has gained and that hold something, so that its study is another."""
    used = []
    for field in dataclasses.fields(thing):
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        later = field.name not in (*known, *_WORDS_ONLY) and default is not dataclasses.MISSING
        if later and fingerprint(getattr(thing, field.name)) != fingerprint(default):
            used.append(field.name)
    return used


def _array_parts(array: np.ndarray) -> Iterator[bytes]:
    # Single precision, so that a study compiled on another machine, with other round-off, is the same study.
    stored = {"f": "<f4", "c": "<c8", "i": "<i8", "u": "<i8", "b": "<i8"}.get(array.dtype.kind)
    yield str(array.shape).encode()
    with np.errstate(over="ignore"):
        yield str(array.tolist()).encode() if stored is None else (array.astype(stored) + 0).tobytes()


def _contents(thing: Any) -> Any:
    if isinstance(thing, sparse.csr_array):
        table = thing.copy()
        table.sum_duplicates()
        return table.shape, table.indptr, table.indices, table.data
    if isinstance(thing, Mapping):
        return sorted(thing.items(), key=lambda item: str(item[0]))
    if dataclasses.is_dataclass(thing):
        return [getattr(thing, field.name) for field in dataclasses.fields(thing) if field.name not in _WORDS_ONLY]
    if hasattr(thing, "ppf"):
        return thing.ppf(np.array([1e-6, 1e-3, *np.linspace(0.01, 0.99, 99), 1 - 1e-3, 1 - 1e-6]))
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if hasattr(thing, "__qualname__"):
        return thing.__qualname__, getattr(thing, "__self__", None) if hasattr(thing, "__func__") else None
    return type(thing).__qualname__, getattr(thing, "__dict__", None) or repr(thing)
