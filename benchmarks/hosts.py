"""Hosts that choose their border, on real TCP: balance, failover, and what the daemons cost."""

import argparse
import os
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from flowsplit.lab.borders.experiment import first_choices, measure_run, prepare_run, running_site
from flowsplit.lab.borders.traffic import Fetcher
from flowsplit.lab.traffic.driver import Driver

CAPACITIES = (8e6, 12e6, 6e6)
LOAD = 0.7


def balance(site, names, times, seed):
    first = first_choices(site)
    rates = np.full(len(site.hosts), LOAD * sum(CAPACITIES) / len(site.hosts))
    for name in names:
        prepare_run(site, name, first, seed)
        run = measure_run(
            site, name, first, rates, times if name == "hybrid" else (5, times[1]), seed
        )
        print(
            f"{name}: {run.delivered:.1%} arrived, imbalance {run.deviation:.1%},"
            f" {run.reassigned:.1%} moved, {run.broken} broken"
        )


def failure(site, title, cause):
    """When the last connection started that did not work at once, among small fetches."""
    with closing(Driver()) as driver:
        rates = np.full(len(site.hosts), 8000.0)
        rng = np.random.default_rng(0)
        fetchers = [driver.add(Fetcher(driver, site, rates, rng)) for _ in range(4)]
        while driver.advance() < 2:
            driver.wait(0.005)
        choices = [site.status(host.node).choice for host in site.hosts]
        address = cause()
        failed = driver.now
        while driver.advance() < failed + 6:
            driver.wait(0.005)
    fetches = [fetch for fetcher in fetchers for fetch in fetcher.fetches]
    late = [f for f in fetches if f.start < failed + 5 and (f.end or np.inf) - f.start > 0.9]
    others = sum(1 for fetch in late if choices[fetch.host] != address)
    outage = max((fetch.start - failed for fetch in late), default=0)
    print(
        f"{title}: {choices.count(address)} hosts work after {outage:.1f} s; {others} others fail"
    )


def cost(site, seconds):
    daemons = [site.daemons[host.node, "host"].pid for host in site.hosts]

    def ticks():
        stats = (Path(f"/proc/{pid}/stat").read_text().split() for pid in daemons)
        return sum(int(stat[13]) + int(stat[14]) for stat in stats)

    def sent():
        lines = Path(f"/proc/{site.borders[0].pid}/net/snmp").read_text().splitlines()
        return int([line for line in lines if line.startswith("Udp:")][1].split()[4])

    before = ticks()
    sent_before = sent()
    time.sleep(seconds)
    part = (ticks() - before) / os.sysconf("SC_CLK_TCK") / seconds / len(daemons)
    words = Path(f"/proc/{daemons[0]}/smaps_rollup").read_text().split()
    resident, own = (int(words[words.index(key) + 1]) / 1000 for key in ("Rss:", "Anonymous:"))
    print(f"a host: {part:.2%} of a core, {resident:.0f} MB resident, {own:.0f} MB not shared")
    print(f"a border sends {(sent() - sent_before) / seconds:.1f} datagrams a second")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with running_site(CAPACITIES, 6 if options.small else 24, None, options.seed) as site:
        if options.small:
            balance(site, ["round-robin"], (0, 5), options.seed)
        else:
            balance(site, ["none", "round-robin", "hybrid"], (25, 20), options.seed)
        cost(site, 10)

        def cut_line():
            chain = "type filter hook input priority 0; iifname line3 drop;"
            site.internet.run("nft", f"table ip cut {{ chain in {{ {chain} }}; }}")
            return site.addresses[2]

        def unplug_border():
            site.borders[0].ip("link set lan down")
            return site.addresses[0]

        failure(site, "a line dies", cut_line)
        failure(site, "a border dies", unplug_border)


if __name__ == "__main__":
    main()
