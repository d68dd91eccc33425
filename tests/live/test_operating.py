"""Tiers, quotas, hooks, draining, trials, the page and the first setup, with real traffic."""

import json
import signal
import subprocess
from pathlib import Path

from flowsplit.inputs.lines import Line
from flowsplit.lab.shaping import Shaper
from flowsplit.lab.site import gateway
from tests.live.rig import wait_for
from tests.live.test_rules import paths


def test_three_tiers_and_overflow(make_rig):
    rig = make_rig("nat", paths=3)
    Shaper(rig, [Line(5e6, 5e6)] * 3, 0.05)
    each = {n: {"capacity": 5e6, "tier": n, "overflow": n == 2} for n in rig.paths}
    rig.start(each=each, health={"down_after": 1})
    assert paths(rig) == {1}
    with rig.flowing([download := rig.connect(4)]):
        rig.wait_states("up", "up", "standby")
        wait_for(lambda: rig.connect(6).path == 2)
    download.far.close()
    for path in (1, 2):
        rig.silence(path)
        rig.wait_states(*["down"] * path, "up", *["standby"] * (2 - path))
        wait_for(lambda: not any(link.up for link in rig.state().paths[path - 1].links))  # noqa: B023
        assert paths(rig) == {path + 1}


def test_a_quota_outlasts_restarts_and_a_spent_line_is_the_last_resort_or_refused(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin", each={1: {"quota": "1MB"}})
    flow = rig.on_path(1, 4)
    flow.works(50_000)
    wait_for(lambda: 100_000 < rig.state().paths[0].quota_used < 200_000)
    rig.stop()
    for _ in range(10):  # while the daemon is away
        flow.works(50_000)
    rig.start()
    rig.wait_states("spent", "up")
    assert paths(rig) == {2}
    rig.silence(2)
    wait_for(lambda: not any(link.up for link in rig.state().paths[1].links))
    assert paths(rig) == {1}

    rig.reload(policy="round-robin", each={1: {"quota": "1MB", "when_spent": "refuse"}})
    assert rig.calling(4)(5) is None
    assert rig.calling(6, node=rig.router)() is None
    rig.reload(policy="round-robin", each={1: {"quota": "1GB", "when_spent": "refuse"}})
    assert paths(rig) == {1}


def test_on_change_hears_of_everything_and_holds_up_nothing(make_rig):
    rig = make_rig("nat")
    script = (
        'echo "$FLOWSPLIT_PATH|$FLOWSPLIT_STATE|$FLOWSPLIT_REASON|$0" >> /run/told; exec sleep 8'
    )
    rig.start(on_change=["/bin/sh", "-c", script, "$(id)"], each={2: {"name": "a; b"}})
    told, flow = rig.router.path(Path("/run/told")), rig.on_path(2, 4)
    assert "a; b is drained" in rig.flowsplit("drain", "a; b").stdout
    assert (paths(rig), flow.works()) == ({1}, True)
    rig.stop(signal.SIGKILL)
    rig.start()
    rig.wait_states("up", "drained")
    assert "unknown path" in rig.flowsplit("drain", "b").stderr
    assert rig.flowsplit("drain", "a; b", "--undo").returncode == 0
    assert paths(rig, 4) == {1, 2}
    rig.silence(1)
    rig.wait_states("down", "up")
    rig.unsilence(1)
    last = ["wan1|down|no answer to probes for 500 ms|$(id)", "wan1|up|it was down|$(id)"]
    wait_for(lambda: told.read_text().splitlines()[-2:] == last)
    assert told.read_text().startswith("a; b|drained|")


def test_a_trial_is_undone_unless_confirmed(make_rig):
    rig = make_rig("nat")
    rig.configure(policy="round-robin")
    pristine = rig.snapshot()
    assert "was not confirmed" in rig.flowsplit("run", rig.config, "--try", "1s").stderr
    assert rig.snapshot() == pristine
    assert "no trial" in rig.flowsplit("run", rig.config, "--confirm").stderr

    rig.daemon = rig.start_daemon(rig.config, rig._log, "--try", "1min")
    assert rig.flowsplit("run", rig.config, "--confirm").returncode == 0
    wait_for(lambda: "the trial is confirmed" in rig.log())
    rig.stop()
    assert paths(rig) == {1, 2}

    rig.configure(policy="round-robin", each={1: {"weight": 0}})
    rig.daemon = rig.start_daemon(rig.config, rig._log, "--try", "2s")
    wait_for(lambda: "from before the trial runs again" in rig.log())
    assert paths(rig) == {1, 2}


def test_the_page_and_the_metrics(make_rig, tool, tmp_path):
    rig = make_rig("nat")
    name = '<img src=x onerror="document.title=1">'
    each = {1: {"capacity": "50M", "name": name, "quota": "2GB"}, 2: {"capacity": "9M"}}
    rig.start(metrics_port=9464, metrics_names="router.lan", each=each)
    dawdlers = [rig.socket(rig.router, 4) for _ in range(80)]
    for dawdler in dawdlers:
        dawdler.connect(("127.0.0.1", 9464))
        dawdler.send(b"GET /")
    flow = rig.on_path(1, 4)
    rig.silence(2)
    rig.wait_states("up", "down")

    hosts = ("[::1]:9464", "Router.lan", "localhost:80", "evil.example", "127.0.0.1.evil.example")
    assert [rig.get("/", host)[0] for host in hosts] == [200, 200, 200, 403, 403]
    assert (rig.get("/", method="POST")[0], rig.get("/../state.py")[0]) == (405, 404)
    metrics = rig.get("/metrics")[1]
    assert 'flowsplit_path_capacity_bytes_per_second{path="wan2"} 1125000\n' in metrics
    check = [tool("promtool"), "check", "metrics"]
    assert subprocess.run(
        check, input=metrics, text=True, capture_output=True
    ).stderr.splitlines() == [
        f'flowsplit_path_{way}_bits_per_second use base unit "bytes" instead of "bits"'
        for way in ("received", "sent")  # released under these names
    ]

    browser = (
        *("chromium", "--headless", "--disable-gpu", "--no-sandbox", "--no-first-run"),
        *("--disable-background-networking", "--disable-component-update", "--disable-quic"),
        *(
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            f"--user-data-dir={tmp_path}/p",
        ),
    )
    with rig.flowing([flow], rate=1e6):  # the page names only the hosts of the last few seconds
        wait_for(lambda: "192.168.1.2" in dict(json.loads(rig.get("/page.json")[1])["hosts"]))
        shown = rig.router.run(
            *browser, "--virtual-time-budget=1500", "--dump-dom", "http://127.0.0.1:9464/"
        )
    for part in (
        "&lt;img src=x",
        "wan2 is down: no answer",
        "192.168.1.2",
        "of 2&nbsp;GB used",
        '<path d="M',
    ):
        assert part in shown
    assert "<img" not in shown


def test_init_writes_a_config_that_runs(make_rig):
    rig = make_rig("nat")
    rig.router.ip(f"route add default via {gateway(2, 4)} metric 200")
    rig.router.sysctl("ipv4/conf/all/rp_filter", 1)
    chain = "type filter hook output priority 0; meta l4proto { tcp, udp, icmp } counter"
    rig.router.run("nft", f"table inet sent {{ chain c {{ {chain}; }}; }}")
    rig.config = Path("/run/new/router.toml")
    found = json.loads(rig.flowsplit("init", rig.config, "--json").stdout)
    assert ([u["interface"] for u in found["uplinks"]], found["lan"]) == (["wan1", "wan2"], ["lan"])
    assert "Run `echo net.ipv4.conf.all.src_valid_mark=1" in found["obstacles"][0]
    assert "packets 0 " in rig.router.run("nft", "list table inet sent")
    assert "this exists" in rig.flowsplit("init", rig.config).stderr

    rig.router.sysctl("ipv4/conf/all/src_valid_mark", 1)
    preview = rig.flowsplit("run", rig.config, "--dry-run").stdout
    assert preview.startswith("# Mode nat, policy quickest, masquerading.\n")
    assert "#   IPv4: via 100.64.2.1, watched by ping 100.64.2.1." in preview
    rig.start()
    wait_for(lambda: rig.connect(4).path + rig.connect(4).path == 3)
