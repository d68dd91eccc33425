"""What every daemon gets from `Service`, tried on one that does nothing else."""

import json
import os
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest

from flowsplit.core.errors import InputError
from flowsplit.service.control import ControlRequest
from flowsplit.service.instance import Instance
from flowsplit.service.service import Service
from flowsplit.service.warnings import DaemonWarning


@dataclass(frozen=True)
class TooLoud(DaemonWarning):
    code = "too-loud"
    text = "the volume is {volume}"

    volume: int


class Radio:
    """Its config is a file with a number."""

    def __init__(self, service, file):
        self.service, self.file = service, file
        self.volume = 1
        self.may_read = threading.Event()
        self.may_read.set()
        service.on_reload(self.read, self.set_volume)
        service.orders["set"] = self.set_volume

    def read(self):
        text = self.file.read_text()
        self.may_read.wait(30)
        return int(text)

    def set_volume(self, volume):
        if volume < 0:
            raise InputError("too quiet", fix="Turn it up.")
        self.volume = volume

    def turn(self):
        self.service.wait(time.monotonic() + 0.01)
        self.service.warn([TooLoud(self.volume) if self.volume > 10 else None])
        self.service.publish(json.dumps({"volume": self.volume}).encode(), "playing")

    def run(self, command):
        """Turns the loop until a command, which runs beside it, is done."""
        with ThreadPoolExecutor(1) as pool:
            done = pool.submit(command)
            while not done.done():
                self.turn()
        return done.result()

    def shown(self):
        return json.loads(self.service.instance.state())["volume"]


@pytest.fixture
def instance(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("s")  # short, for a socket's name
    monkeypatch.setenv("STATE_DIRECTORY", str(folder / "lasting"))
    return Instance(folder / "run", "radio")


@pytest.fixture
def radio(instance, tmp_path):
    with Service(instance) as service:
        radio = Radio(service, tmp_path / "volume")
        radio.turn()
        yield radio


def test_an_order_returns_once_the_state_shows_it(radio, instance):
    assert radio.run(lambda: (instance.order("set", volume=7), radio.shown())[1]) == 7


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("set", {"volume": -1}, "too quiet. Turn it up."),
        ("set", {"pitch": 1}, "wrong arguments"),
        ("sing", {}, "unknown order 'sing'"),
    ],
)
def test_a_refused_order_raises_the_daemons_error(radio, instance, command, arguments, message):
    with pytest.raises(InputError, match=message):
        radio.run(lambda: instance.order(command, **arguments))
    assert radio.shown() == 1


def test_a_failed_reload_is_a_warning_until_one_works(radio, instance):
    radio.file.write_text("loud")
    with pytest.raises(InputError, match=r"not reloaded.*'loud'"):
        radio.run(lambda: instance.order("reload"))
    assert [warning.code for warning in radio.service.warnings] == ["reload-failed"]
    radio.file.write_text("3")
    radio.run(lambda: instance.order("reload"))
    assert (radio.shown(), radio.service.warnings, radio.service.reloads) == (3, (), 2)


def test_a_reload_is_not_answered_by_one_that_read_the_file_earlier(radio, instance):
    radio.file.write_text("2")
    radio.may_read.clear()
    os.kill(os.getpid(), signal.SIGHUP)
    radio.run(lambda: time.sleep(0.2))
    radio.file.write_text("3")
    threading.Timer(0.2, radio.may_read.set).start()
    radio.run(lambda: instance.order("reload"))
    assert radio.shown() == 3


def test_a_warning_is_logged_once_and_ends_with_its_cause(radio, caplog):
    caplog.set_level("INFO", "flowsplit")
    for radio.volume in (11, 11, 11, 5):
        radio.turn()
    assert caplog.messages == ["warning: the volume is 11", "the warning too-loud has ended"]


def test_a_state_that_cannot_be_saved_is_still_shown(radio, instance):
    instance.state_file.unlink()
    instance.state_file.mkdir()
    radio.run(lambda: instance.order("set", volume=4))
    radio.turn()
    assert (radio.shown(), [w.code for w in radio.service.warnings]) == (4, ["file-not-saved"])
    instance.state_file.rmdir()
    radio.turn()
    radio.turn()
    assert radio.service.warnings == ()


def test_other_users_may_look_but_not_give_orders(radio):
    assert radio.service._answer(ControlRequest("state", {}, trusted=False))
    with pytest.raises(InputError, match="sudo"):
        radio.service._answer(ControlRequest("reload", {}, trusted=False))


@pytest.mark.parametrize("sent", [b"\xff\n", b"[]\n", b"[" * 4000 + b"\n", b'{"command": 1}\n'])
def test_nonsense_on_the_socket_gets_an_error(radio, instance, sent):
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(instance.runtime_file("sock")))
        client.sendall(sent)
        assert json.loads(client.recv(4096)) == {"error": {"cause": "this is not a request"}}
    assert radio.shown() == 1


def test_a_second_daemon_is_refused_and_leaves_the_first_reachable(radio, instance):
    with pytest.raises(InputError, match=f"as process {os.getpid()}"), Service(instance):
        pass
    radio.run(lambda: instance.order("set", volume=2))


def test_a_stopped_daemon_leaves_its_state_and_events(instance, tmp_path):
    with Service(instance) as service:
        radio = Radio(service, tmp_path / "volume")
        service.events.add("the radio", "on", "somebody asked")
        assert [event.state for event in instance.events(60)] == ["on"]
        os.kill(os.getpid(), signal.SIGTERM)
        radio.turn()
        assert service.stopping
    assert radio.shown() == 1
    assert [event.state for event in instance.events(60)] == ["on"]
    assert instance.events(0) == ()
    with pytest.raises(InputError, match="not running"):
        instance.order("reload")
