import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.core.keys import make_key
from flowsplit.inputs.traffic.prefixes import matches


@given(st.ip_addresses(), st.integers(0, 128), st.integers(0, 127))
def test_matching_agrees_with_ipaddress_one_bit_away(address, length, bit):
    prefix = f"{address}/{length % (address.max_prefixlen + 1)}"
    near = type(address)(int(address) ^ 1 << bit % address.max_prefixlen)
    keys = make_key(str(near), str(address))
    assert matches(keys, [prefix], "src")[0] == (near in ipaddress.ip_network(prefix, False))
    assert matches(keys, prefix, "dst")[0]
    assert not matches(keys, ["::/0" if address.version == 4 else "0.0.0.0/0"], "dst")[0]


def test_a_bad_prefix_is_refused():
    with pytest.raises(InputError, match="'10/8' is not a prefix"):
        matches(make_key("::1", "::2"), ["10/8"], "src")
