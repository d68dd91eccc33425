"""Which config runs: the owner's file, or an earlier one that is known to work.

Two earlier ones are kept. That which is installed now, until a reboot, is what a trial goes back
to. The last that worked, on disk, is what a boot falls back on.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import read_text
from flowsplit.inputs.tomlfile import MAX_TOML, parse_toml
from flowsplit.live.commands.takeover import checked_plan
from flowsplit.live.config.files import lasting_file, runtime_file
from flowsplit.live.config.model import Config
from flowsplit.service.instance import lasting_folder
from flowsplit.service.saved import SavedFile
from flowsplit.service.warnings import DaemonWarning

log = logging.getLogger("flowsplit")


@dataclass(frozen=True)
class OldConfigRuns(DaemonWarning):
    code = "old-config-runs"
    text = "THE LAST CONFIG THAT WORKED IS RUNNING, in place of this one: {reason}"

    reason: str


@dataclass(frozen=True)
class TrialUndone(DaemonWarning):
    code = "trial-undone"
    text = "the trial of {file} was undone, so the config from before it is running"

    file: Path


@dataclass(frozen=True)
class ConfigSource:
    file: Path  # the owner's, even if the text is an earlier one's
    text: str
    config: Config
    stands_in: OldConfigRuns | TrialUndone | None = (
        None  # why this runs in place of what the file says
    )


class _Record(BaseModel):
    version: Literal[1] = 1
    file: str = ""
    worked: str | None = None
    unconfirmed: str | None = None  # was tried, and may have cut its owner off


def read_source(file: Path) -> ConfigSource:
    text = read_text(file, MAX_TOML)
    return ConfigSource(file.absolute(), text, parse_toml(text, Config, file))


def read_for_boot(file: Path) -> ConfigSource:
    """The config in the file or, since nobody reads errors at boot, the last one that worked."""
    try:
        source = read_source(file)
        checked_plan(source.config, None)
    except Exception as error:  # whatever a user's policy raises, too
        located = error.at(file) if isinstance(error, InputError) else f"{file}: {error!r}"
        if earlier := last_that_worked(file, located):
            return earlier
        raise
    if source.text == _read_record(source.config.name).unconfirmed:
        reason = f"{file} was tried and not confirmed. Edit it, or --try it again and --confirm"
        return last_that_worked(file, reason) or source
    return source


def last_that_worked(file: Path, reason: object) -> ConfigSource | None:
    """The last config that ran from this file, if any. `reason` is why the file itself cannot."""
    for path in lasting_folder().glob(lasting_file("*", "configs").name):
        record = _read_record(path.name.partition(".")[0])
        if record.file == str(file.absolute()) and record.worked:
            with suppress(InputError):
                config = parse_toml(record.worked, Config, path)
                return ConfigSource(
                    file.absolute(), record.worked, config, OldConfigRuns(str(reason))
                )
    return None


def installed_before(trial: ConfigSource) -> ConfigSource | None:
    """What a trial goes back to, if anything was installed."""
    try:
        earlier = read_source(runtime_file(trial.config.name, "config"))
    except InputError:
        return None
    return replace(earlier, file=trial.file, stands_in=TrialUndone(trial.file))


def note_running(source: ConfigSource, on_trial: bool) -> None:
    """Record the config as one that works or, while it is on trial, as one not to boot with."""
    (_put_on_trial if on_trial else _keep)(source)


def _keep(source: ConfigSource) -> None:
    name = source.config.name
    _write_private(runtime_file(name, "config"), source.text)
    record = _read_record(name)
    unconfirmed = None if record.unconfirmed == source.text else record.unconfirmed
    _write_record(name, _Record(file=str(source.file), worked=source.text, unconfirmed=unconfirmed))


def _put_on_trial(source: ConfigSource) -> None:
    record = _read_record(source.config.name)
    if source.text != record.worked:
        _write_record(source.config.name, record.model_copy(update={"unconfirmed": source.text}))


def _read_record(name: str) -> _Record:
    try:
        return _Record.model_validate_json(lasting_file(name, "configs").read_bytes())
    except (OSError, ValidationError):
        return _Record()


def _write_record(name: str, record: _Record) -> None:
    if record != _read_record(name):
        _write_private(lasting_file(name, "configs"), record.model_dump_json())


def _write_private(path: Path, text: str) -> None:
    """Write a file that only the daemon's user can read, since a config may hold secrets."""
    file = SavedFile(path, "a broken config could not fall back on this one", mode=0o600)
    file.write(text.encode())
    if file.warning:
        log.warning(f"warning: {file.warning}")
