"""How one case's time and memory grow with shorter steps, a longer horizon and more pipes.

python -m benchmarks.scaling CASE.toml [--pieces 3 10 30]
"""

import argparse
import json
import math
import tempfile
from itertools import pairwise
from pathlib import Path

from benchmarks.cases import run_case
from benchmarks.measuring import in_fresh_processes, print_header, print_row
from milops_rt.site.binding import load_site


def split_pipes(case: Path, target: Path, pieces: int) -> int:
    """The same hydraulics, with each pipe in pieces; the first keeps its ID. Counts the nodes."""
    import wntr

    model = wntr.network.WaterNetworkModel(str(load_site(case).config.network.inp))
    for number, name in enumerate(list(model.pipe_name_list)):
        pipe = model.get_link(name)
        ends = [f"cut{number}_{piece}" for piece in range(1, pieces)] + [pipe.end_node_name]
        pipe.length /= pieces
        for junction in ends[:-1]:
            model.add_junction(junction)
        for start, end in pairwise(ends):
            model.add_pipe(start, start, end, pipe.length, pipe.diameter, pipe.roughness)
        pipe.end_node = model.get_node(ends[0])
    wntr.network.write_inpfile(model, str(target), units=model.options.hydraulic.inpfile_units)
    return int(model.num_nodes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", type=Path)
    parser.add_argument("--pieces", type=int, nargs="+", default=[10], help="of each pipe")
    options = parser.parse_args()
    case = options.case
    with tempfile.TemporaryDirectory() as folder:
        splits = [(case, Path(folder, f"{pieces}.inp"), pieces) for pieces in options.pieces]
        nodes = list(in_fresh_processes(split_pipes, splits, 1))
        variants = {
            "As it is": [],
            "15-minute steps": ["horizon.step_minutes=15"],
            "48-hour horizon": ["horizon.hours=48"],
        }
        for (_, larger, _), count in zip(splits, nodes, strict=True):
            variants[f"{count:,} nodes"] = [f"network.inp={json.dumps(str(larger))}"]
        print_header(case.stem, "Cost", "Breaches", "First, s", "Cold, s", "Warm, s", "Peak, MB")
        results = in_fresh_processes(run_case, [(case, each) for each in variants.values()], 1)
        for name, result in zip(variants, results, strict=True):
            if isinstance(result, str):
                raise SystemExit(result)
            cost, breaches = f"{result.plan['cost']:,.2f}", str(len(result.plan["breaches"]))
            first_s = result.first_verified_s or math.nan
            times = f"{first_s:.1f}", f"{result.cold_s:.1f}", f"{result.warm_s:.2f}"
            print_row([name, cost, breaches, *times, f"{result.peak_mb:.0f}"])


if __name__ == "__main__":
    main()
