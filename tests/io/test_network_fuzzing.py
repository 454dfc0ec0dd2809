"""Damaged files are read or refused with a PfdfError. Set PFDF_FUZZ_SCALE=30 for a long run."""

import contextlib
import io
import json
import os
import random

import pandapower as pp
import pytest
from network_samples import CASE, CASE_WITH_CODE, RAW, RAW_WITH_DEVICES, damaged, read_text_as
from pandapower_samples import every_element, with_controllers
from scipy.io import savemat

from pfdf import PfdfError
from pfdf.io.formats.matlab.interpreter import evaluate
from pfdf.io.formats.psse.tables import case_of_raw

SCALE = int(os.environ.get("PFDF_FUZZ_SCALE", "1"))
CELLS = (None, True, 0, -1, 3, 21, 0.5, 1e300, 1e-320, 10**400, float("inf"), "", "hv", "b", "Ideal", [], {}, [1])

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def outcomes(folder, name, texts):
    """Return how many of the texts were read, and how many refused."""
    read = total = 0
    for text in texts:
        total += 1
        with contextlib.suppress(PfdfError):
            read += bool(read_text_as(folder, name, text))
    return read, total - read


@pytest.mark.parametrize(
    ("name", "start", "text", "count"),
    [
        ("a.m", "", CASE, 150),
        ("a.m", CASE, CASE_WITH_CODE.removeprefix(CASE), 400),
        ("a.raw", "", RAW, 150),
        ("a.raw", "", RAW_WITH_DEVICES, 250),
    ],
    ids=["tables", "code", "raw", "devices"],
)
def test_damaged_text(tmp_path, name, start, text, count):
    texts = (start + damaged(text, random.Random(seed)) for seed in range(count * SCALE))
    assert min(outcomes(tmp_path, name, texts)) > count // 20


def test_damaged_mat_files(tmp_path):
    savemat(whole := io.BytesIO(), evaluate(CASE_WITH_CODE, "a.m"))

    def content(seed):
        chance, data = random.Random(seed), bytearray(whole.getvalue())
        for _ in range(chance.choice((1, 3))):
            data[chance.randrange(120, len(data))] = chance.choice((0, 1, 255, chance.randrange(256)))
        return bytes(data)

    assert min(outcomes(tmp_path, "a.mat", map(content, range(150 * SCALE)))) > 10


def test_damaged_rawx(tmp_path):
    tables = case_of_raw(RAW_WITH_DEVICES, "a.raw").tables
    fields = {name: sorted({key for row in rows for key in row.cells}) for name, rows in tables.items()}

    def text(seed):
        chance = random.Random(seed)
        data = {name: [[row.cells.get(key) for key in fields[name]] for row in rows] for name, rows in tables.items()}
        cells = chance.choice([row for rows in data.values() for row in rows if row])
        cells[chance.randrange(len(cells))] = chance.choice(CELLS)
        whole = json.dumps({"network": {name: {"fields": fields[name], "data": data[name]} for name in data}})
        return damaged(whole, chance) if seed % 4 == 0 else whole

    assert min(outcomes(tmp_path, "a.rawx", map(text, range(150 * SCALE)))) > 10


def test_damaged_json(tmp_path):
    entries = json.loads(pp.to_json(with_controllers(every_element())))["_object"]
    frames = {name: json.loads(value["_object"]) for name, value in entries.items() if "'_object'" in str(value)}
    frames = {name: frame for name, frame in frames.items() if frame["data"]}

    def text(seed):
        chance, tables = random.Random(seed), json.loads(json.dumps(frames))
        frame = chance.choice(list(tables.values()))
        cells = chance.choice([*frame["data"] * 6, frame["index"], frame["columns"], frame["data"]])
        cells[chance.randrange(len(cells))] = chance.choice(CELLS)
        if seed % 4 == 1:
            stored = chance.choice(tables["controller"]["data"] + tables["characteristic"]["data"])
            if isinstance(stored, list) and stored and isinstance(stored[0], dict) and "_object" in stored[0]:
                state = json.loads(stored[0]["_object"])
                stored[0]["_object"] = json.dumps(state | {chance.choice(list(state)): chance.choice(CELLS)})
        document = {name: {"_class": "DataFrame", "_object": json.dumps(frame)} for name, frame in tables.items()}
        whole = json.dumps({"_object": document | {"sn_mva": 1, "f_hz": 50}})
        return damaged(whole, chance) if seed % 4 == 0 else whole

    assert min(outcomes(tmp_path, "a.json", map(text, range(150 * SCALE)))) > 10
