"""`show isis database detail` and its like, from FRR, Cisco, Junos, Arista and Huawei.

Each prints a heading for a level, a line for each LSP, and below that a line for each entry. Only
the wording differs, so one table of patterns serves all. Entries of other topologies (RFC 5120),
such as IPv6's, match none.
"""

import re
from collections.abc import Callable

from flowsplit.core.errors import InputError
from flowsplit.inputs.isis.packets import IsisNeighbour, Lsp, LspListing, MetricStyle
from flowsplit.inputs.ospf.database import dotted, prefix_of
from flowsplit.inputs.ospf.printout import QUAD

SYSTEM_ID = r"[0-9a-fA-F]{4}\.[0-9a-fA-F]{4}\.[0-9a-fA-F]{4}"

_NODE = r"(?P<system>\S+)\.(?P<pseudonode>[0-9a-fA-F]{2})"
_LSP_ID = rf"{_NODE}-(?P<fragment>[0-9a-fA-F]{{2}})"
_METRIC = r"(?P<metric>\d{1,10})"
_PREFIX = rf"(?P<address>{QUAD})(?:/| +)(?P<mask>{QUAD}|\d+)"
_ADDRESS = rf"(?P<address>{QUAD})"
_LEVEL = r"[Ll]evel[- ](?P<level>[12])"
_DATABASE = r"[Ll]ink[- ][Ss]tate [Dd]atabase"
# IOS goes on to a new line after a long hostname.
_WRAPPED = re.compile(r"^([ \t]*\S+\.\w\w-\w\w)[ *\\]*\n(?=[ *]*0x)", re.MULTILINE)
_MAIN = ("default", "master", "null")  # the names for no instance, or no VRF
# In the byte of flags: ISO 10589, 9.9.
_ATTACHED_BIT = 0x08
_OVERLOAD_BIT = 0x04


class IsisPrintout:
    """The state of the reader, and then its result."""

    def __init__(self) -> None:
        self.listings = [LspListing(_MAIN[0], 2)]
        self.hostnames: dict[str, str] = {}  # by system ID, from `show isis hostname`
        self._lsp = Lsp("", 0, 0, 0, False)  # takes what comes before the first
        self._depth = 0  # of this line's indentation
        self._open: tuple[IsisNeighbour, int] | None = None  # while lines are deeper than its own

    def read_line(self, line: str) -> None:
        self._depth = len(line) - len(line.lstrip())
        if self._open and self._depth <= self._open[1]:
            self._open = None
        for pattern, action in _PATTERNS:
            if match := pattern.match(line, self._depth):
                action(self, **match.groupdict())
                return

    def start_instance(self, name: str, vrf: str | None = None) -> None:
        instance = _MAIN[0] if name.lower() in _MAIN else name
        if vrf and vrf not in _MAIN:
            instance = f"{instance}/{vrf}"
        self.listings.append(LspListing(instance, self.listings[-1].level))

    def start_level(self, level: str, name: str | None = None) -> None:
        self.listings.append(LspListing(name or self.listings[-1].instance, int(level)))

    def name_system(self, system: str, hostname: str) -> None:
        self.hostnames[system.lower()] = hostname

    def start_lsp(
        self, system: str, pseudonode: str, fragment: str, sequence: str, life: str | None
    ) -> None:
        number = int(sequence, 16 if sequence.startswith("0x") else 10)
        is_purged = not (life and int(life))
        self._lsp = Lsp(system, int(pseudonode, 16), int(fragment, 16), number, is_purged)
        self.listings[-1].lsps.append(self._lsp)

    def start_lsp_with_bits(self, attached: str, overloaded: str, **header: str) -> None:
        self.start_lsp(**header)
        self._lsp.is_attached = attached != "0"
        self._lsp.is_overloaded = overloaded != "0"

    def start_lsp_with_words(self, flags: str, **header: str) -> None:
        self.start_lsp(**header)
        self._lsp.is_attached = "Att" in flags
        self._lsp.is_overloaded = "Overload" in flags

    def set_flags(self, flags: str) -> None:
        self._lsp.is_attached = bool(int(flags, 16) & _ATTACHED_BIT)
        self._lsp.is_overloaded = bool(int(flags, 16) & _OVERLOAD_BIT)

    def set_hostname(self, hostname: str) -> None:
        self._lsp.hostname = hostname

    def add_area(self, area: str) -> None:
        self._lsp.areas.append(area.lower())

    def add_address(self, address: str) -> None:
        self._lsp.addresses.append(dotted(address))

    def add_interface_address(self, address: str) -> None:
        """The router's own address, which below a neighbour is that of the link to it."""
        self.add_address(address)
        if self._open and not self._open[0].address:
            self._open[0].address = dotted(address)

    def add_prefix(self, address: str, mask: str, metric: str) -> None:
        self._lsp.prefixes.append((prefix_of(address, mask), int(metric)))

    def add_neighbour(self, style: MetricStyle, system: str, pseudonode: str, metric: str) -> None:
        neighbour = IsisNeighbour(system, int(pseudonode, 16), int(metric), style)
        self._lsp.neighbours.append(neighbour)
        self._open = (neighbour, self._depth)


def _neighbour(style: MetricStyle) -> Callable[..., None]:
    return lambda printout, **entry: printout.add_neighbour(style, **entry)


_NARROW = _neighbour(MetricStyle.NARROW)
_WIDE = _neighbour(MetricStyle.WIDE)
_EITHER = _neighbour(MetricStyle.UNKNOWN)
_SEQUENCE = r"(?P<sequence>0x[0-9a-fA-F]{1,8})"
_LIFE = r"(?P<life>\d{1,10})"

_HEADERS: dict[str, Callable[..., None]] = {
    # FRR, Cisco and Huawei. FRR has the length first, and a purged LSP's time in brackets.
    rf"{_LSP_ID}[\s*+]+(?:\d+\s+)?{_SEQUENCE}\s+0x\w+\s+{_LIFE}?.*"
    r"\s(?P<attached>\d)/\d/(?P<overloaded>\d)": IsisPrintout.start_lsp_with_bits,
    # Junos
    rf"{_LSP_ID} +Sequence: {_SEQUENCE},.* Lifetime: {_LIFE}": IsisPrintout.start_lsp,
    # Arista
    rf"{_LSP_ID}\s+(?P<sequence>\d{{1,10}})\s+\d+\s+{_LIFE}\s.*<(?P<flags>.*)>": (
        IsisPrintout.start_lsp_with_words
    ),
}
_LINES: dict[str, Callable[..., None]] = {
    **_HEADERS,
    # Headings
    r"(?:Area|Tag) (?P<name>\S+):\s*$": IsisPrintout.start_instance,
    r"IS-?IS (?:Process|[Ii]nstance): (?P<name>[^\s,]+)"
    r"(?:.*(?:VRF|Routing Instance): (?P<vrf>\S+))?": IsisPrintout.start_instance,
    r"Database information for ISIS\((?P<name>\w+)\)": IsisPrintout.start_instance,
    rf"IS-IS (?P<name>\S+) \({_LEVEL}\) {_DATABASE}": IsisPrintout.start_level,
    rf"(?:IS-IS )?{_LEVEL} (?:{_DATABASE}|LSP)": IsisPrintout.start_level,
    rf"(?:[12]\s+|\*\s*)+(?P<system>{SYSTEM_ID})\s+(?P<hostname>\S+)\s*$": IsisPrintout.name_system,
    # What a router says of itself
    r"Checksum: .* Attributes: (?P<flags>0x[0-9a-f]+)": IsisPrintout.set_flags,
    r"(?:Hostname\s*:|HOST NAME)\s+(?P<hostname>\S+)": IsisPrintout.set_hostname,
    r"(?:Area [Aa]ddress(?:es)?\s*:|AREA ADDR)\s+(?P<area>[0-9a-fA-F.]+)": IsisPrintout.add_area,
    r"(?:(?:TE )?Router ID|IP router id|IP Address|IPv4 Address|Interface address|INTF ADDR)"
    rf"\s*:?\s+{_ADDRESS}": IsisPrintout.add_address,
    r"(?:IP address|Interface IP Address|IPv4 Interface Address|Local Interface IP Address\(es\))"
    rf": {_ADDRESS}": IsisPrintout.add_interface_address,
    # FRR
    rf"IS Reachability: {_NODE} \(Metric: {_METRIC}\)": _NARROW,
    rf"Extended Reachability: {_NODE} \(Metric: {_METRIC}\)": _WIDE,
    rf"(?:Extended )?IP (?:External )?Reachability: {_PREFIX} \(Metric: {_METRIC}\)": (
        IsisPrintout.add_prefix
    ),
    # Cisco IOS and IOS XR
    rf"Metric\s*: {_METRIC}\s+IS[\s:]+{_NODE}(?!\S)": _NARROW,
    rf"Metric\s*: {_METRIC}\s+IS-Extended[\s:]+{_NODE}(?!\S)": _WIDE,
    rf"Metric\s*: {_METRIC}\s+IP[\w-]*[\s:]+{_PREFIX}": IsisPrintout.add_prefix,
    # NX-OS
    rf"Extended IS\s+:\s+{_NODE}\s+Metric : {_METRIC}": _WIDE,
    rf"Extended IP\s+:\s+{_PREFIX}\s+Metric : {_METRIC}": IsisPrintout.add_prefix,
    # Junos, whose `extensive` lists each entry twice: first without its style
    rf"(?:IPV4 Unicast )?IS neighbor: {_NODE}\s+Metric:\s+{_METRIC}": _EITHER,
    rf"IS neighbor: {_NODE}, \w+, Metric: default {_METRIC}": _NARROW,
    rf"IS extended neighbor: {_NODE}, Metric: default {_METRIC}": _WIDE,
    rf"IP (?:IPV4 Unicast |extended |external )?prefix: {_PREFIX}\D+[Mm]etric\D+{_METRIC}": (
        IsisPrintout.add_prefix
    ),
    # Arista
    rf"IS Neighbor\s+: {_NODE}\s+Metric: {_METRIC}": _WIDE,
    rf"IS Neighbor \(Narrow[^)]*\)\s*: {_NODE}\s+Metric: {_METRIC}": _NARROW,
    rf"Reachability\s+: {_PREFIX} Metric: {_METRIC}": IsisPrintout.add_prefix,
    # Huawei
    rf"NBR +ID\s+{_NODE}\s+COST: {_METRIC}": _NARROW,
    rf"\+NBR +ID\s+{_NODE}\s+COST: {_METRIC}": _WIDE,
    rf"\+?IP-\w+\*?\s+{_PREFIX}\s+COST: {_METRIC}": IsisPrintout.add_prefix,
}
_PATTERNS = [(re.compile(pattern), action) for pattern, action in _LINES.items()]
_ANY_HEADER = [re.compile(rf"^[ \t]*{header}", re.MULTILINE) for header in _HEADERS]


def recognises(printed: str) -> bool:
    """Junos's and FRR's XML and JSON too, so that they are refused with the command to run."""
    structured = r'["<]isis-database-inform|"att-?[pP]-?[oO]l"'
    heading = re.search(rf"IS-IS .{{0,80}}{_LEVEL}\)? {_DATABASE}|{structured}", printed)
    return bool(heading) or any(header.search(printed) for header in _ANY_HEADER)


def read_printout(printed: str) -> IsisPrintout:
    printout = IsisPrintout()
    lines = _WRAPPED.sub(r"\n\1 ", printed).rstrip().split("\n")
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                printout.read_line(line)
        except InputError as error:
            if number < len(lines):  # the last line may have been cut in the middle
                raise error.at(place=f"line {number}") from None
    return printout
