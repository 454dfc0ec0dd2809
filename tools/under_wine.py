"""A plugin for pytest that skips what Wine itself cannot do. check_windows.py loads it."""

from concurrent.futures import ProcessPoolExecutor

import pytest


@pytest.fixture(autouse=True)
def without_process_pools(monkeypatch):
    def skip(*_, **__):
        pytest.skip("under Wine, a process pool hangs without pfdf too")

    monkeypatch.setattr(ProcessPoolExecutor, "__init__", skip)
