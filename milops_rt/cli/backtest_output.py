"""What `backtest` shows in a terminal."""

from milops_rt.cli.output import console
from milops_rt.cli.replay_output import (
    print_caveats,
    print_cover,
    print_decisions,
    print_runs,
    print_water_and_carbon,
)
from milops_rt.reporting.backtest_result import BacktestResult, split_saving
from milops_rt.site.model import Site


def print_backtest(site: Site, result: BacktestResult) -> None:
    out, replay, recorded = console(), result.replay, result.recorded
    if replay is None:
        lead = "No saving is claimed: the model reproduces the recorded operation too badly."
        out.print("\n  ".join([lead, *result.agreement.objections]), style="red", soft_wrap=True)
        print_runs(site, {"As recorded": recorded})
        out.print("\n".join(result.notes), soft_wrap=True)
        return
    print_caveats(site, replay)
    saving, share = replay.saving, ""
    if span := result.range_percent:
        share = f", or {saving.fraction:.1%} (range {span[0]:.1f}% to {span[1]:.1f}%)"
    out.print(f"Saving: {saving.saving:,.2f}{share}", style="bold", soft_wrap=True)
    for name, part in split_saving(saving, replay.record, recorded).items():
        if part or name != "other":
            out.print(f"  {name.replace('_', ' '):<14}{part:>12,.2f}")
    out.print(f"It counts {saving.storage_credit:+,.2f} for the water left in the tanks.\n")
    print_runs(site, {"As recorded": recorded, "Controller": replay.record})
    print_cover(replay)
    print_water_and_carbon(site, replay)
    out.print("The model against the record:")
    for measure in result.agreement:
        value = "no meter" if measure.value is None else f"{measure.value:.1%}"
        out.print(f"  {measure.label}: {value}", soft_wrap=True)
    print_decisions(replay)
