import json
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.inputs.traffic.records.outline import outline

NAMES = st.text("abc_é.", max_size=6)
OBJECTS = st.dictionaries(NAMES, st.text(max_size=8) | st.dictionaries(NAMES, st.integers()))
CROWDED = "".join(f'{{"{n}":1}}\n' for n in range(9000))


@given(st.lists(OBJECTS, min_size=1, max_size=8), st.sampled_from([":", ": ", " : "]))
def test_it_finds_every_line_and_every_key_that_a_parser_does(objects, colon):
    lines = [json.dumps(o, ensure_ascii=False, separators=(",", colon)).encode() for o in objects]
    data = b"\n".join(lines) + b"\n"
    edges, keys = outline(data)
    assert [data[a : b - 1] for a, b in pairwise(edges)] == lines
    inner = [value for o in objects for value in o.values() if isinstance(value, dict)]
    assert keys >= set().union(*objects, *inner)


@pytest.mark.parametrize(
    "text",
    ["", "\n", "{}", "{}\n\n", "[{}]\n", '{"a":"' + "x" * 4000 + '"}\n', CROWDED],
    ids=range(7),
)
def test_what_is_not_one_short_object_a_line_has_none(text):
    assert outline(text.encode()) is None
