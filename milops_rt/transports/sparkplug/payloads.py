"""Sparkplug B's Protocol Buffers payload, by the field numbers of the specification (Eclipse
Sparkplug 3.0, chapter 6). Data sets, files and arrays are skipped."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from milops_rt.transports.decoding.payloads import Rejected

LIMIT_BYTES = 16_000_000
_TYPES = (
    *("Unknown", "Int8", "Int16", "Int32", "Int64", "UInt8", "UInt16", "UInt32", "UInt64"),
    *("Float", "Double", "Boolean", "String", "DateTime", "Text", "UUID", "DataSet", "Bytes"),
    *("File", "Template"),
)
_VALUE_FIELDS = {
    **dict.fromkeys(("Int8", "Int16", "Int32", "UInt8", "UInt16"), "int_value"),
    **dict.fromkeys(("Int64", "UInt32", "UInt64", "DateTime"), "long_value"),
    **dict.fromkeys(("String", "Text", "UUID"), "string_value"),
    **{"Float": "float_value", "Double": "double_value", "Boolean": "boolean_value"},
}
_INTEGERS = {"int_value": 1 << 32, "long_value": 1 << 64}
_SCALARS = (
    *(("int_value", "uint32"), ("long_value", "uint64"), ("float_value", "float")),
    *(("double_value", "double"), ("boolean_value", "bool"), ("string_value", "string")),
)
_SCHEMA: dict[str, dict[int, tuple[str, str]]] = {
    "Payload": {
        1: ("timestamp", "uint64"),
        2: ("metrics", "Metric[]"),
        3: ("seq", "uint64"),
        4: ("uuid", "string"),
        5: ("body", "bytes"),
    },
    "Metric": {
        1: ("name", "string"),
        2: ("alias", "uint64"),
        3: ("timestamp", "uint64"),
        4: ("datatype", "uint32"),
        5: ("is_historical", "bool"),
        7: ("is_null", "bool"),
        9: ("properties", "PropertySet"),
        **dict(enumerate(_SCALARS, 10)),
        18: ("template_value", "Template"),
    },
    "Template": {
        2: ("metrics", "Metric[]"),
        4: ("template_ref", "string"),
        5: ("is_definition", "bool"),
    },
    "PropertySet": {1: ("keys", "string[]"), 2: ("values", "PropertyValue[]")},
    "PropertyValue": {1: ("type", "uint32"), **dict(enumerate(_SCALARS, 3))},
}
_COMPRESSED = "SPBV1.0_COMPRESSED"
_GOOD_QUALITY = range(192, 256)
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS


@dataclass(frozen=True, slots=True)
class Template:
    """An instance of a user-defined type."""

    reference: str
    members: tuple["Metric", ...]


@dataclass(frozen=True, slots=True)
class Metric:
    name: str
    """Empty where only the alias is sent."""
    datatype: str
    """`Unknown` where it is left to the birth."""
    value: Any
    """None for null. An integer that was received is as on the wire: see `signed`."""
    time_ms: int | None = None
    alias: int | None = None
    is_historical: bool = False
    is_good: bool = True
    field: str | None = None
    """Where the value travels. The specification puts a UInt32 in the int, Tahu in the long."""


@dataclass(frozen=True)
class Payload:
    metrics: tuple[Metric, ...]
    time_ms: int | None = None
    seq: int | None = None


def signed(value: Any, datatype: str) -> Any:
    """Negative integers travel as unsigned ones, at their own width or at the field's."""
    if datatype.startswith("Int") and type(value) is int:
        half = 1 << (int(datatype[3:]) - 1)
        return (value + half) % (2 * half) - half
    return value


def decode(data: bytes) -> Payload:
    """Raises Rejected."""
    try:
        message = _payload_class().FromString(data)
        if message.uuid == _COMPRESSED:
            inflater = zlib.decompressobj(_ZLIB_OR_GZIP)
            body = inflater.decompress(message.body, LIMIT_BYTES)
            if inflater.unconsumed_tail:
                raise Rejected("oversized", f"it inflates to over {LIMIT_BYTES} bytes")
            message = _payload_class().FromString(body)
    except (DecodeError, zlib.error, UnicodeDecodeError):
        raise Rejected("malformed", "not a Sparkplug B payload") from None
    return Payload(_read(message.metrics), _given(message, "timestamp"), _given(message, "seq"))


def encode(payload: Payload) -> bytes:
    message = _payload_class()(timestamp=payload.time_ms, seq=payload.seq)
    _write(message.metrics, payload.metrics)
    return bytes(message.SerializeToString())


def _read(entries: Iterable[Any]) -> tuple[Metric, ...]:
    return tuple(
        Metric(
            _text(entry.name),
            _TYPES[entry.datatype] if entry.datatype < len(_TYPES) else "Array",
            None if entry.is_null else _value(entry),
            _given(entry, "timestamp"),
            _given(entry, "alias"),
            entry.is_historical,
            not entry.HasField("properties") or _is_good(entry.properties),
            entry.WhichOneof("value"),
        )
        for entry in entries
        if not (entry.HasField("template_value") and entry.template_value.is_definition)
    )


def _value(entry: Any) -> Any:
    if (field := entry.WhichOneof("value")) is None:
        return None
    value = getattr(entry, field)
    if field == "template_value":
        return Template(_text(value.template_ref), _read(value.metrics))
    return _text(value) if field == "string_value" else value


def _text(text: str | bytes) -> str:
    """The library gives bytes for a string that is not UTF-8."""
    return text if isinstance(text, str) else text.decode(errors="replace")


def _is_good(properties: Any) -> bool:
    pairs = zip(properties.keys, properties.values, strict=False)
    return all(_value(value) in _GOOD_QUALITY for key, value in pairs if key == "Quality")


def _given(message: Any, field: str) -> int | None:
    return getattr(message, field) if message.HasField(field) else None


def _write(entries: Any, metrics: Iterable[Metric]) -> None:
    for metric in metrics:
        entry = entries.add(
            name=metric.name or None,
            alias=metric.alias,
            timestamp=metric.time_ms,
            datatype=_TYPES.index(metric.datatype),
            is_historical=metric.is_historical or None,
        )
        if not metric.is_good:
            entry.properties.keys.append("Quality")
            entry.properties.values.add(type=_TYPES.index("Int32"), int_value=0)
        if (value := metric.value) is None:
            entry.is_null = True
        elif isinstance(value, Template):
            entry.template_value.template_ref = value.reference
            entry.template_value.is_definition = False
            _write(entry.template_value.metrics, value.members)
        else:
            field = _VALUE_FIELDS[metric.datatype]
            if metric.datatype == "UInt32" and metric.field in _INTEGERS:
                field = metric.field
            modulus = _INTEGERS.get(field)
            setattr(entry, field, value % modulus if modulus else value)


@cache
def _payload_class() -> Any:
    """Built at run time, since generated code is tied to one version of the library."""
    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    for message_name, fields in _SCHEMA.items():
        message = file.message_type.add(name=message_name)
        for number, (name, kind) in fields.items():
            label = kinds.LABEL_REPEATED if kind.endswith("[]") else kinds.LABEL_OPTIONAL
            field = message.field.add(name=name, number=number, label=label)
            if (kind := kind.removesuffix("[]")) in _SCHEMA:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
            if name.endswith("_value"):
                field.oneof_index = 0
        if any(field.HasField("oneof_index") for field in message.field):
            message.oneof_decl.add(name="value")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))
