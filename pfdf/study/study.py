"""A network with its uncertain inputs."""

from collections.abc import Mapping, Set
from typing import TYPE_CHECKING, Any

import numpy as np

from pfdf._parallel import one_blas_thread
from pfdf.errors import PfdfError
from pfdf.grid.network import Network
from pfdf.operation.model import Model, Operations
from pfdf.processes.tables import Table
from pfdf.study.compiler import TOP_KEYS, compile_study
from pfdf.study.profiles import compacted

if TYPE_CHECKING:
    import pandas as pd

MOST_NESTING = 12
_MERGED_BY_NAME = ("process", "turbine")


class Study:
    """A network, the processes that move its loads, units, wind and branches, and how it is balanced.

    The keywords are the top-level keys of a study file, so one reference serves both. A table is a dict, and an
    array of tables is a list of dicts, or one dict. A study is checked when it is made, and never changes.

    Parameters
    ----------
    network
        From `read_network`.
    load, generator, injection, branch, farm : dict or list of dict
        The elements that vary. Each names its process, or holds the process's table.
    process, turbine : dict of dict
        Chains, distributions and series, and types of turbine, by name.
    correlation, orthogonal : dict or list of dict
        Distributions that are correlated, and series to replace by independent chains.
    profiles : dict or False
        The power of single elements in MW or Mvar, like ``{("load", "p_mw"): frame}``: a row for each time, and a
        column for each element's index. By default the network's own, if it has any.
    planned_outage : dict or list of dict
        Units and branches that are out between two dates.
    new_branch, change_branch, new_generator, new_shunt : dict or list of dict
        Changes to the network. New rows are labelled ``new.1`` and so on, so every other output keeps its name.
    option, appraisal : dict or list of dict
        The cures that `compare_options` weighs, and how it values them.
    balance : dict
        Who takes up the imbalance. The default is the slack bus; ``{"mode": "merit_order"}`` dispatches by cost.
    remedy : dict
        Lets the operator redispatch, curtail and shed in each state that needs it. ``{}`` takes every default.
    storage : dict or list of dict
        Stores that serve the remedy, each with its ``bus``, ``power_mw``, ``energy_mwh`` and ``efficiency``.
    rating_basis : {"power", "current", "file"}
        What a branch's loading measures. With "file" it is what the network's file rates that branch in.
    limit : dict or list of dict
        Voltage bands and ratings to use instead of the network's, and limits on other outputs.
    controls : bool or list of str
        Whether the network's controls act, or which kinds do, such as "taps" and "shunts".
    tap_changer, switched_shunt, remote_control, phase_shifter, inverter, compensator : dict or list of dict
        Controls to set or add.
    voltage_set_point : dict or list of dict
        Generators whose set point follows a process.
    carry_positions : bool
        Whether each row of the series starts from the tap positions of the row before.
    weather, conductor, cascade : dict or list of dict
        For `cascade`, and for ratings that follow the weather.
    load_scale : float
        A factor on every load.
    reactive_limits : bool
        Whether a generator's bus gives up its voltage at the reactive limits.
    name, description : str
        For messages and reports.

    Raises
    ------
    PfdfError
        With every fault of the study, each with its place.

    Examples
    --------
    >>> import pfdf
    >>> study = pfdf.Study(
    ...     pfdf.load_study("ieee14").network,
    ...     load={"buses": "all", "process": {"values": [0.6, 1.0], "rates_per_h": [[0, 0.1], [0.2, 0]]}},
    ...     generator={"rows": [2], "process": {"mttf_h": 1200, "mttr_h": 50}},
    ... )
    >>> study
    <Study study: 14 buses, 12 inputs>
    """

    def __init__(self, network: Network, **keys: Any) -> None:
        if not isinstance(network, Network):
            raise PfdfError(f"a Study needs a Network, not a {type(network).__name__}: use pfdf.read_network(...)")
        keys = plain_copy(keys | {"profiles": compacted(keys.get("profiles"))})
        self._compile(network, keys, keys["name"] if isinstance(keys.get("name"), str) else "study", [])

    @classmethod
    def _from_file(cls, network: Network | None, keys: dict[str, Any], source: str, problems: list[str]) -> "Study":
        """Make a study, and report its faults together with those found while its files were read."""
        study = cls.__new__(cls)
        study._compile(network, keys, source, problems)
        return study

    def _compile(self, network: Network | None, keys: dict[str, Any], source: str, problems: list[str]) -> None:
        top = Table("", keys, problems)
        top.allow(TOP_KEYS)
        self._name, self._description = top.text("name", "study"), top.text("description", "")
        # Threads that BLAS starts for the chains would go on spinning, and take a core from the solve that follows.
        with one_blas_thread():
            self._model, self._weather = compile_study(source, network, top)
        self._given, self._keys = network, keys

    @property
    def name(self) -> str:
        """The study's name; for a file, its stem unless it gives one."""
        return self._name

    @property
    def description(self) -> str:
        """What the study is, in a line."""
        return self._description

    @property
    def network(self) -> Network:
        """The network, with the study's voltage bands, ratings and statuses. Pd and Pg are those of its file."""
        return self._model.network

    @property
    def notes(self) -> tuple[str, ...]:
        """What was skipped, assumed or approximated in reading the inputs."""
        return self._model.notes

    @property
    def operations(self) -> "pd.DataFrame":
        """A row for each control that moves in steps. It is empty without ``carry_positions``.

        The columns are ``control``, the ``operations`` over the series and ``operations_per_year``, and the ``lowest``
        and ``highest`` setting.
        """
        import pandas as pd

        return pd.DataFrame(list(self._model.operations), columns=list(Operations._fields))

    def replace(self, **keys: Any) -> "Study":
        """Return a new study in which some keys differ.

        Parameters
        ----------
        **keys
            Those of `Study`, or ``network``. None removes a key. ``process`` and ``turbine`` are replaced name by name,
            and any other key as a whole.

        Returns
        -------
        Study
            Checked like any other. This study stays as it is.

        Examples
        --------
        >>> import pfdf
        >>> pfdf.load_study("ieee14").replace(name="busier", load_scale=1.1).name
        'busier'
        """
        network, merged = keys.pop("network", self._given), self._keys | keys
        for key in _MERGED_BY_NAME:
            if isinstance(keys.get(key), Mapping):
                merged[key] = {**self._keys.get(key, {}), **keys[key]}
        return Study(network, **merged)

    def __repr__(self) -> str:
        return f"<Study {self.name}: {len(self.network.buses)} buses, {len(self._model.inputs)} inputs>"


def model_of(study: Study, caller: str) -> Model:
    """Return the compiled model of what a public function was given as its study."""
    if not isinstance(study, Study):
        raise PfdfError(f"{caller} takes a Study, not a {type(study).__name__}: use pfdf.load_study(...)")
    return study._model


def plain_copy(value: Any, depth: int = 0) -> Any:
    """Copy tables into dicts, lists and Python numbers, so that later changes to them cannot reach the study."""
    if depth > MOST_NESTING:
        raise PfdfError(f"the study's tables and lists are nested more than {MOST_NESTING} deep")
    if isinstance(value, Mapping):
        return {str(key): plain_copy(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range | Set):
        return [item if type(item) in (int, float) else plain_copy(item, depth + 1) for item in value]
    if isinstance(value, np.generic):
        return (value.astype("datetime64[s]") if isinstance(value, np.datetime64) else value).item()
    return value.copy() if hasattr(value, "copy") and not isinstance(value, type) else value
