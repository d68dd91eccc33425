"""What the daemon reads from the kernel while nothing happens."""

import sys

from tests.live.rig import wait_for

# The daemon, made to say when it reads its whole table to look for damage.
TELLING = """
from flowsplit.cli.main import main
from flowsplit.live.apply.table_sync import TableSync

TableSync.check = lambda _: print("checking the table", flush=True)
main()
"""


def test_a_policy_that_moves_bins_finds_its_table_readable(make_rig):
    rig = make_rig("nat")
    rig.configure(policy="steady")
    command = (sys.executable, "-c", TELLING, "run", str(rig.config))
    rig.daemon = rig.router.start(*command, output=rig._log)
    started = wait_for(rig.state).updated
    wait_for(lambda: rig.state().updated > started + 1)
    assert "checking the table" not in rig.log()
