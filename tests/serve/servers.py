"""A shop with awkward ids, and `dfa-dask serve` as a process."""

import json
import os
import re
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np
import pandas as pd

from tests import shops
from tests.report.pages import AWKWARD

ODD_IDS = [*AWKWARD, "a/b", "a/recommendations", "..", "50%25", "a b?c#d&e=f", "O'Hara", "'=1"]
CUT = 350  # the days from here on are for updates


def odd_shop():
    """The first customers, products and categories have awkward ids and names."""
    log, table = shops.priced(shops.plain(customers=150, visits=30)), shops.catalogue()
    weekly = shops.rows(140, np.tile([0, 1], 52), np.arange(52).repeat(2) * 7 + 0.5).assign(amount=3.0)
    log = pd.concat(
        [log[log["customer"] != "c140"], weekly[(weekly["product"] == "p1") | (shops.day_of(weekly) < 150)]]
    )
    names = {prefix: {f"{prefix}{at}": text for at, text in enumerate(ODD_IDS)} for prefix in "cp"}
    log = log.assign(customer=log["customer"].replace(names["c"]), product=log["product"].replace(names["p"]))
    table = table.assign(
        name="Name of " + table["product"].replace(names["p"]), product=table["product"].replace(names["p"])
    )
    return log, table.replace({"category": {"Baby": AWKWARD[0], "Pets": "Cats/Dogs"}})


class Server:
    def __init__(self, address, process=None):
        self.address, self._opener = address, urllib.request.build_opener(urllib.request.ProxyHandler({}))
        self.port, self.process = urlsplit(address).port, process

    def get(self, path, method="GET", data=None, **headers):
        """The status and the text."""
        request = urllib.request.Request(self.address + path, data, headers, method=method)
        try:
            with self._opener.open(request, timeout=120) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as refusal:
            with refusal:
                return refusal.code, refusal.read().decode()

    def json(self, path, **headers):
        status, text = self.get(path, **headers)
        assert status == 200, text
        return json.loads(text)


def made_token(server):
    """What a server that was given no token prints after its address."""
    link, told = server.process.stdout.readline(), server.process.stdout.readline()
    token = urlsplit(link.removeprefix("Open ")).password
    assert token in told
    return token


@contextmanager
def serving(folder, *options, guarded=False, **environment):
    """`dfa-dask serve` as a process, on a free port of loopback. It must stop cleanly, with no traceback."""
    options += () if guarded else ("--no-token",)
    command = [sys.executable, "-m", "dfa_dask", "serve", str(folder), "--port", "0", *options]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=os.environ | {"DFA_DASK_TOKEN": ""} | environment, **pipes) as process:
        try:
            said = ""
            while not (ready := re.search(r"at (http://127\.0\.0\.1:\d+)/", said)):
                said += (line := process.stdout.readline())
                assert line, said
            yield Server(ready[1], process)
        finally:
            process.terminate()
        said = process.communicate(timeout=60)[0]
    assert process.returncode == 143
    assert "Traceback" not in said, said
