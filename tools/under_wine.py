"""A plugin for pytest, which check_windows.py loads so that process pools work under Wine.

Python's pool wakes its own thread with an empty message. Wine's pipes lose that, and the pool then hangs.
"""

from concurrent.futures.process import _ThreadWakeup


def wake_with_one_byte(self):
    if not self._closed:
        self._writer.send_bytes(b"1")


_ThreadWakeup.wakeup = wake_with_one_byte
