"""Typed state to and from JSON. Pydantic does the work, so a new field needs only a default."""

import json
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, PlainSerializer, PlainValidator, TypeAdapter

from milops_rt.arrays import Floats

SavedFloats = Annotated[
    Floats,
    PlainValidator(lambda values: np.array(values, dtype=object).astype(float)),
    PlainSerializer(lambda values: values.tolist(), return_type=list[float] | list[list[float]]),
]


def to_json(kind: Any, value: object) -> Any:
    return json.loads(_adapter(kind).dump_json([value]))[0]


def from_json(kind: Any, data: object) -> Any:
    return _adapter(kind).validate_python([data])[0]


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # JSON has no infinity, which is the state of an open link. A list lets the setting apply.
    return TypeAdapter(list[kind], config=ConfigDict(ser_json_inf_nan="strings"))
