"""`[relay]`: the far end through which the paths are bonded."""

from typing import Annotated, Any

from pydantic import AfterValidator, Field, StrictInt

from flowsplit.inputs.tomlfile import ConfigSection
from flowsplit.relay.control import check_base64
from flowsplit.service.values import IpAddress

RELAY = "relay"  # as the first of a rule's `use`

# A bonded download fills every path's queue, and whoever starts meanwhile waits in them. Once new
# connections find the paths this full, they lose more by that than downloads gain.
CROWDED = 0.4

_Base64 = Annotated[str, AfterValidator(check_base64)]
_Port = Annotated[StrictInt, Field(ge=1, le=65535)]


class RelaySection(ConfigSection):
    address: IpAddress
    port: _Port
    relay_certificate: _Base64
    certificate: _Base64
    key: Annotated[_Base64, Field(repr=False)]
    calls: bool = True  # light UDP goes by it too
    local_port: _Port = 17700  # to which the LAN's connections are redirected


def without_relay(rule: Any) -> Any:
    """A rule as it is written, with the relay moved from `use` to a key of its own."""
    if not isinstance(rule, dict):
        return rule
    use = rule.get("use")
    listed = list(use) if isinstance(use, list | tuple) else [use]
    return rule | {"use": listed[1:], "relay": True} if listed[:1] == [RELAY] else rule
