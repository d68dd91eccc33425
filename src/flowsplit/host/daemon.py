"""The host's one loop: observe, decide, apply, and tell."""

import logging
import os
import time
from contextlib import closing
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

from flowsplit.core.errors import InputError
from flowsplit.host.apply.kernel import BorderBypassed, HostKernel, installed_ways
from flowsplit.host.config import HOST_PROTOCOL, HostConfig
from flowsplit.host.decide.decider import HostDecider
from flowsplit.host.decide.values import ADDRESS_BINS, OWN_BIN
from flowsplit.host.observe.listener import BorderListener, survey_host
from flowsplit.host.status.state import HOST_STATE, PUBLISH_EVERY, host_exposition, host_snapshot
from flowsplit.inputs.tomlfile import read_toml
from flowsplit.linux.process import process_identity
from flowsplit.linux.routes import read_rules
from flowsplit.linux.system import release_memory
from flowsplit.service.keys import key_exposure, read_shared_key
from flowsplit.service.service import Service

log = logging.getLogger("flowsplit")


class HostSetup(NamedTuple):
    config: HostConfig
    key: bytes


def read_host_setup(file: Path) -> HostSetup:
    """The config and its key, if nothing on this machine stands in their way."""
    config = read_toml(file, HostConfig)
    ours = config.kernel.mark_mask
    for rule in read_rules():
        if rule.version == 4 and rule.protocol != HOST_PROTOCOL and rule.mark & ours:
            raise InputError(
                f"the routing rule of priority {rule.priority} uses the mark {rule.mark:#x},"
                f" and the host needs the bits {ours:#x}",
                fix="Choose other bits with mark_mask under [kernel].",
            )
    return HostSetup(config, read_shared_key(file.parent / config.key_file))


class HostDaemon:
    def __init__(self, service: Service, file: Path, setup: HostSetup) -> None:
        config = setup.config
        self._service = service
        self._file = file
        self._process = process_identity(os.getpid())
        self._listener = BorderListener(service, setup.key)
        self._kernel = HostKernel()
        self._decider = HostDecider(config, survey_host(config), installed_ways(config.kernel))
        self._exposure = key_exposure(file.parent / config.key_file)
        self._bypassed: list[BorderBypassed] = []
        self._next_publish = 0.0
        self._told: tuple[int, ...] = ()  # the choices that were last published
        service.watch(self._kernel.watch.socket, self._kernel.listen)
        service.on_reload(lambda: read_host_setup(file), self._reload)
        service.on_scrape(lambda: host_exposition(self._status))
        service.orders.update(move=self._move)
        service.web.follow(config)

    def run(self) -> None:
        service = self._service
        with closing(self._listener), closing(self._kernel):
            self._pass()
            release_memory()
            log.info("listening for borders")
            while not service.stopping:
                service.wait(self._pass())
        self._publish(None)
        log.info("stopped; open connections keep their border until `flowsplit host --remove`")

    def _pass(self) -> float:
        """Returns when the next is due."""
        service = self._service
        config = self._decider.config
        seen = self._listener.observe(config)
        desired = self._decider.decide(seen)
        self._kernel.apply(config, desired, routes_changed=seen.survey is not None)
        self._listener.ask(desired.queries, config)
        self._listener.notify(desired.notices)
        for subject, state, reason in desired.events:
            log.info(f"{subject} is {state}: {reason}")
            service.events.add(subject, state, reason)
        now = time.monotonic()
        if now >= self._next_publish:
            self._bypassed = self._kernel.bypassed()
        own = (self._kernel.warning, self._exposure)
        warned = service.warn([*self._decider.warnings, *self._bypassed, *own])
        has_news = desired.events or desired.choices != self._told or service.has_news
        if warned or has_news or now >= self._next_publish:
            self._next_publish = now + PUBLISH_EVERY
            self._told = desired.choices
            self._publish(self._process)
        return min(now + desired.wake - seen.now, self._kernel.due, self._next_publish)

    def _publish(self, process: str | None) -> None:
        status = self._status = host_snapshot(self._decider, process, self._service.warnings)
        summary = f"using {status.choice or 'the usual route'}: {status.reason}"
        self._service.publish(HOST_STATE.dump_json(status), summary)

    def _reload(self, setup: HostSetup) -> None:
        config, key = setup
        if config.kernel != self._decider.config.kernel:
            fix = "Stop it, run `flowsplit host --remove`, and start it again."
            raise InputError("[kernel] cannot change while the daemon runs", fix=fix)
        self._decider.configure(config, survey_host(config))
        self._listener.channel.signer.key = key
        self._exposure = key_exposure(self._file.parent / config.key_file)
        self._service.web.follow(config)
        log.info(f"reloaded {self._file}")

    def _move(self, border: str, address: str | None = None) -> None:
        """Give this host, or an address behind it, a border. The lab's baselines do so."""
        try:
            bin_ = OWN_BIN + 1 + int(IPv4Address(address)) % ADDRESS_BINS if address else OWN_BIN
            is_moved = self._decider.move(IPv4Address(border), bin_)
        except ValueError as error:
            raise InputError(str(error)) from None
        if not is_moved:
            raise InputError(f"the border {border} is not in use")
