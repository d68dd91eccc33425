import os
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from flowsplit.core.errors import InputError
from flowsplit.lab.namespaces import Sandbox
from flowsplit.linux.system import ip_versions
from tests.live.rig import Rig


@pytest.fixture
def namespaces(tool, monkeypatch, tmp_path_factory):
    """Skips the test where namespaces cannot be had, except in CI."""
    unable = pytest.fail if os.environ.get("CI") else pytest.skip
    if sys.platform != "linux" or 6 not in ip_versions():
        unable("this needs Linux with IPv6")
    for name in ("unshare", "nsenter", "setpriv", "ip", "tc", "nft", "conntrack"):
        tool(name)
    try:
        with Sandbox() as sandbox:
            sandbox.node().run("nft", "add table inet trial")
    except InputError as error:
        unable(str(error))
    monkeypatch.chdir(Path(__file__).parents[2])  # the daemon finds tests.live.policies there
    if sys.dont_write_bytecode:  # each of some thirty daemons would parse NumPy's source anew
        monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.getbasetemp() / "bytecode"))


@pytest.fixture
def make_rig(namespaces, tmp_path):
    with ExitStack() as stack:

        def make(mode, paths=2, rootless=None, delays=()):
            sandbox = stack.enter_context(Sandbox(rootless))
            log = stack.enter_context((tmp_path / "daemon.log").open("ab"))
            rig = Rig(sandbox, mode, paths, log, stack, delays)
            stack.callback(lambda: print(rig.log()))
            return rig

        yield make
