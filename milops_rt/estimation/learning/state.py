"""What has been learned of the plant, as it is stored. Times are Unix time."""

import base64
import json
import zlib
from dataclasses import dataclass, field

import numpy as np

from milops_rt.estimation.calibration.parameters import Parameters
from milops_rt.estimation.calibration.result import Defect, MeterError, ParameterEstimate
from milops_rt.estimation.calibration.spells import Spells, no_spells
from milops_rt.estimation.diagnosis.suspects import Suspect


@dataclass
class Row:
    time_s: float
    packed: str = ""
    """The state is written often, and with thousands of tags an hour's rows would be most of it."""

    @classmethod
    def of(cls, time_s: float, values: dict[str, dict[str, float]]) -> "Row":
        return cls(time_s, base64.b64encode(zlib.compress(json.dumps(values).encode())).decode())

    @property
    def values(self) -> dict[str, dict[str, float]]:
        """By signal and subject."""
        text = zlib.decompress(base64.b64decode(self.packed)) if self.packed else "{}"
        return dict(json.loads(text))


@dataclass
class Learned:
    file_digest: str = ""
    """Of the network file that the parameters apply to."""
    parameters: Parameters = field(default_factory=Parameters)
    """Those in force."""
    estimates: list[ParameterEstimate] = field(default_factory=list)
    errors: list[MeterError] = field(default_factory=list)
    """Of the last fit; `after` is that of the parameters in force."""
    suspects: list[Suspect] = field(default_factory=list)
    level_doubts_m: dict[str, float] = field(default_factory=dict)
    diagnosed_s: float = 0.0
    calm: bool = False
    """The last diagnosis saw no hint of a fault."""
    defects: list[Defect] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    """This hour's readings."""
    spells: str = ""
    """Earlier hours', from `pack`."""
    began_s: float | None = None
    fitted_s: float | None = None
    adopted_s: float | None = None
    surprised: bool = False
    """Readings since the last fit are far from the model."""
    costs: dict[str, float] = field(default_factory=dict)
    """Each pump's electricity over `costed_s`. Both fade with time."""
    costed_s: float = 0.0


def pack(spells: Spells) -> str:
    """The state is written often, and as JSON a week's spells would be most of it."""
    tables = np.array([spells.means, spells.spreads, spells.counts], dtype="<f4")
    head = json.dumps([spells.keys, spells.spans_s.tolist()]).encode()
    return base64.b64encode(zlib.compress(head + b"\n" + tables.tobytes())).decode()


def unpack(text: str) -> Spells:
    """Spells that cannot be read are done without: they only delay the next fit."""
    try:
        head, _, data = zlib.decompress(base64.b64decode(text)).partition(b"\n")
        keys, spans_s = json.loads(head)
        tables = np.frombuffer(data, "<f4").astype(float).reshape(3, len(spans_s), len(keys))
        return Spells(tuple(map(tuple, keys)), np.array(spans_s).reshape(-1, 2), *tables)
    except (ValueError, TypeError, zlib.error):
        return no_spells()
