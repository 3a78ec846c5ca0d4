import contextlib
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from milops_rt.transports.decoding.payloads import Rejected
from milops_rt.transports.sparkplug.host import Host
from milops_rt.transports.sparkplug.payloads import Metric, Payload, Template, decode, encode
from milops_rt.transports.sparkplug.topics import Publisher

NODE, PLC = Publisher("water", "works"), Publisher("water", "works", "plc")
PUMP = Metric("P1", "Template", Template("Pump", (Metric("Run", "Boolean", False),)), alias=2)


class Rig:
    def __init__(self, seq=0):
        self.host, self.values, self.lost = Host(self), [], []
        self.on_loss, self.on_birth = self.lost.append, lambda _: None
        self.send(NODE, "BIRTH", seq, Metric("bdSeq", "Int64", 7))
        self.send(PLC, "BIRTH", seq + 1, Metric("Flow", "Int16", 3, alias=1), PUMP)
        self.values.clear()

    def on_value(self, _source, metric, at_birth):
        self.values.append((metric.name, metric.value))

    def send(self, source, verb, seq, *metrics):
        self.host.receive(source, verb, decode(encode(Payload(metrics, 1_800_000_000_000, seq))))


def flow(value, **options):
    return Metric("", "Int16", value, alias=1, **options)


def test_aliases_negative_numbers_nulls_bad_quality_and_history_across_the_wrap():
    rig = Rig(seq=254)
    rig.send(PLC, "DATA", 0, flow(-5), flow(9, is_historical=True), flow(None))
    rig.send(PLC, "DATA", 1, flow(4, is_good=False))
    assert rig.values == [("Flow", -5), ("Flow", None), ("Flow", None)]
    assert not rig.host.rebirths_wanted


def test_after_a_gap_a_rebirth_is_wanted_and_only_names_are_trusted():
    rig = Rig()
    rig.send(PLC, "DATA", 3, flow(1), Metric("Flow", "Unknown", None), Metric("Flow", "Int16", 2))
    assert rig.values == [("Flow", None), ("Flow", 2)] and rig.host.rebirths_wanted == {NODE}


def test_only_the_death_of_this_life_counts():
    rig = Rig()
    rig.send(NODE, "DEATH", None, Metric("bdSeq", "Int64", 6))
    assert not rig.lost
    rig.send(NODE, "DEATH", None, Metric("bdSeq", "Int64", 7))
    rig.send(PLC, "DATA", 2, Metric("Flow", "Int16", 2))
    assert (rig.lost, rig.values, rig.host.rebirths_wanted) == ([NODE, PLC], [], {NODE})


def test_after_another_lifes_death_a_node_is_doubted_until_it_speaks():
    rig = Rig()
    rig.send(NODE, "DEATH", None, Metric("bdSeq", "Int64", 6))
    assert rig.host.is_doubtful(PLC) and rig.host.rebirths_wanted == rig.host.maybe_dead == {NODE}
    rig.send(PLC, "DATA", 2, flow(2))
    assert not rig.host.is_doubtful(PLC) and rig.values == [("Flow", 2)]


@pytest.mark.parametrize(("field", "key"), [("int_value", b"\x50"), ("long_value", b"\x58")])
@pytest.mark.parametrize("is_born_null", [False, True])
def test_a_uint32_is_commanded_in_the_field_that_its_node_uses(field, key, is_born_null):
    rig, own = Rig(), Metric("Until", "UInt32", 0, field=field)
    rig.send(PLC, "BIRTH", 2, Metric("Until", "UInt32", None) if is_born_null else own)
    rig.send(PLC, "DATA", 3, *[own] * is_born_null)
    assert encode(Payload((rig.host.metrics(PLC)["Until"].command(99, 1),))).endswith(key + b"c")


def test_a_devices_death_leaves_its_node_alive():
    rig = Rig()
    rig.send(PLC, "DEATH", 2)
    assert rig.lost == [PLC] and rig.host.sources() == [NODE]


def test_a_member_of_a_template_is_commanded_and_read_inside_its_instance():
    rig = Rig()
    command = rig.host.metrics(PLC)["P1/Run"].command(True, 1)
    assert (command.name, command.alias, command.value.reference) == ("P1", 2, "Pump")
    rig.send(PLC, "DATA", 2, command)
    assert rig.values == [("P1/Run", True)]


def test_a_payload_that_inflates_without_end_is_refused():
    body = zlib.compress(bytes(17_000_000), 9)
    size = bytes([len(body) & 0x7F | 0x80, len(body) >> 7 & 0x7F | 0x80, len(body) >> 14])
    with pytest.raises(Rejected, match="inflates"):
        decode(b"\x22\x12SPBV1.0_COMPRESSED\x2a" + size + body)


@given(st.integers(0, 60), st.binary(min_size=1, max_size=4), st.sampled_from(["BIRTH", "DATA"]))
def test_a_damaged_payload_is_read_or_rejected(at, junk, verb):
    whole = encode(Payload((flow(1, is_good=False), PUMP), 2**63, 2))
    with contextlib.suppress(Rejected):
        payload = decode(whole[:at] + junk + whole[at + len(junk) :])
        (rig := Rig()).host.receive(PLC, verb, payload)
        assert rig.host.metrics(NODE)
