"""Work for other processes, which import it by this name."""

import os
import secrets


class Parcel:
    """Takes a new mark each time that it is unpickled."""

    def __init__(self):
        self.home, self.mark = os.getpid(), None

    def __setstate__(self, state):
        self.home, self.mark = state["home"], secrets.token_hex()


def signed(parcel, task):
    return task, os.getpid(), parcel.mark


def signed_within(lasting, task):
    return signed(lasting.contents, task)


def fatal_at_five(parcel, task):
    if task == 5 and os.getpid() != parcel.home:
        os._exit(1)
    return task
