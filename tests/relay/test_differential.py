"""The same socket calls, once directly and once by the relay, must look the same to both ends."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from flowsplit.lab.site import SERVER
from tests.live.rig import wait_for
from tests.relay.bonded import RELAYED_PORTS, Bonded, is_relayed, listening
from tests.relay.scripts import draw_script, play

SCRIPTS = int(os.environ.get("FLOWSPLIT_SCRIPTS", 240))
PLAYERS = 6  # at once, so that carriers pass from one's connections to another's


def unless_refused(connect):
    with suppress(ConnectionRefusedError):
        return connect()


def compare_scripts(rig, seeds):
    def player(number):
        version = (4, 6)[number % 2]
        direct = listening(rig, version, 7000 + number)
        relayed = listening(rig, version, RELAYED_PORTS[number])
        for seed in seeds[number::PLAYERS]:
            script = draw_script(seed)
            flows = [direct(), wait_for(lambda: unless_refused(relayed))]
            assert [is_relayed(flow) for flow in flows] == [False, True]
            expected, found = (play(script, flow.near, flow.far) for flow in flows)
            assert found == expected, f"seed {seed}: {script}"

    with ThreadPoolExecutor(PLAYERS) as pool:
        list(pool.map(player, range(PLAYERS)))


def test_both_ends_see_the_same_bytes_and_the_same_ending(make_rig):
    rig = make_rig("nat")
    # No other way is allowed, or on a starved machine the server would accept a connection that the
    # relay has made too late, in place of the client's direct one.
    held = {"port": f"{RELAYED_PORTS[0]}-{RELAYED_PORTS[-2]}", "use": "relay"}
    Bonded.by_port(rig, first_rules=[held | {"otherwise": "refuse"}])
    compare_scripts(rig, range(SCRIPTS))
    for version in (4, 6):
        for port in (7999, RELAYED_PORTS[-1]):
            with pytest.raises(ConnectionRefusedError):
                rig.socket(rig.client, version).connect((SERVER[version], port))
    assert "Traceback" not in rig.log()
