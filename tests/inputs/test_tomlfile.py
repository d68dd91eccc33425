from typing import Literal

import pytest
from pydantic import BaseModel, Field, field_validator

from flowsplit.core.errors import InputError
from flowsplit.core.units import parse_rate
from flowsplit.inputs.tomlfile import read_toml


class Uplink(BaseModel, extra="forbid"):
    name: str
    mode: Literal["nat", "routed"] | None = None
    capacity: float | str = 1

    @field_validator("capacity")
    @classmethod
    def _rate(cls, value):
        return parse_rate(value)


class Config(BaseModel, extra="forbid"):
    bins: int = Field(1, ge=1)
    uplink: list[Uplink] | None = None


def test_a_choice_of_words_may_be_in_any_case(tmp_path):
    (tmp_path / "c").write_text('[[uplink]]\nname = "NAT"\nmode = "NAT"')
    assert read_toml(tmp_path / "c", Config).uplink == [Uplink(name="NAT", mode="nat")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_and_line_end(tmp_path, encoding):
    (tmp_path / "c").write_bytes('[[uplink]]\r\nname = "Köln"\r\ncapacity = "1G"'.encode(encoding))
    assert read_toml(tmp_path / "c", Config).uplink == [Uplink(name="Köln", capacity=1e9)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Bins = 4", "unknown key 'Bins'. Did you mean bins?"),
        ("[[uplink]]\nnme = 'a'", "key uplink[1]: unknown key 'nme'. Did you mean name?"),
        ("[[uplink]]\nname = 'a'\n[[uplink]]", "key uplink[2]: name is missing"),
        ("[[uplink]]\nname = 'a'\ncapacity = 'x'", "key uplink[1].capacity: 'x' is not a rate"),
        ("[[uplink]]\nname = 'a'\ncapacity = []", "key uplink[1].capacity: the value is []"),
        ("bins = 'many'", "key bins: the value is 'many'. Give a whole number."),
        ("bins = 0", "greater than or equal to 1"),
        ("bins = nan", "key bins: the value is nan"),
        ("\nbins = 80ms", "line 2: this is not TOML"),
        ("bins = 1,5", "decimal point"),
        ("bins = \u201c4\u201d", "straight quotes"),
        ("bins = 1\nbins = 2\n", "each key once"),
        pytest.param("bins = " + "[" * 5000, "nested too deeply", id="deep"),
    ],
)
def test_errors_name_the_file_the_key_and_the_fix(tmp_path, content, message):
    (tmp_path / "c.toml").write_text(content)
    with pytest.raises(InputError) as refusal:
        read_toml(tmp_path / "c.toml", Config)
    assert message in str(refusal.value)
    assert refusal.value.file.endswith("c.toml")
