"""`milops-rt check`."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from milops_rt.cli.options import LIMIT_BREACHED, ConfigPath, Overrides
from milops_rt.cli.output import console
from milops_rt.commissioning.findings import Remark, ok, problem, warning
from milops_rt.errors import InputError
from milops_rt.wording import counted

if TYPE_CHECKING:
    from milops_rt.network.units import Units
    from milops_rt.site.model import Site
    from milops_rt.transports.tag_reports import TagReport

_COLOURS = {"ok": "green", "warning": "yellow", "problem": "red"}


def check(
    config: ConfigPath,
    broker: Annotated[
        bool, typer.Option("--broker", help="Also listen to the broker, and list each tag.")
    ] = False,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", min=0.1, max=86400, help="Longest time to listen.")
    ] = 15,
    overrides: Overrides = None,
) -> None:
    """Validate the configuration against the network and its OPC UA server, and try a plan."""
    from milops_rt.commissioning.review import review
    from milops_rt.logs import configure_logging
    from milops_rt.site.binding import load_site
    from milops_rt.transports.selection import check_mapping

    configure_logging(logging.ERROR)  # the findings say what the log's warnings would
    site, out = load_site(config, overrides or ()), console()
    counts = Counter[str]()
    check_mapping(site)
    # First, so that a wrong address or password shows before the wait for a plan.
    tags = _broker_tags(site, wait) if broker else []
    if site.config.opcua:
        from milops_rt.transports.opcua.survey import check_nodes

        try:
            tags += check_nodes(site)
        except InputError as error:  # the rest can be checked away from the plant
            counts += print_findings([problem(str(error))], out)
    if tags:
        out.print(_tag_table(tags, site.network.units))
        counts += print_findings(_tag_findings(site, tags), out)
    counts += print_findings(review(site, datetime.now(UTC)), out)
    out.print(
        f"\n{counted(counts['problem'], 'problem')}, {counted(counts['warning'], 'warning')}."
    )
    if counts["problem"]:
        raise typer.Exit(LIMIT_BREACHED)


def print_findings(findings: Iterable[Remark], out: Console) -> Counter[str]:
    """Print each as it arrives, and count them by severity."""
    counts = Counter[str]()
    for finding in findings:
        label = Text(f"{finding.severity:<8}", _COLOURS[finding.severity])
        if out.is_terminal:
            row = Table.grid()
            row.add_column(width=len(label))
            row.add_column(overflow="fold")
            row.add_row(label, Text(finding.text))
            out.print(row)
        else:
            out.print(label + finding.text, soft_wrap=True)
        counts[finding.severity] += 1
    return counts


def _broker_tags(site: "Site", wait_s: float) -> list["TagReport"]:
    from milops_rt.transports.mqtt.survey import check_tags
    from milops_rt.transports.selection import tag_maps

    if not site.config.uses_broker:
        return []
    mqtt, maps = site.config.mqtt, tag_maps(site)
    console(stderr=True).print(f"Listening to {mqtt.host}:{mqtt.port} for up to {wait_s:g} s")
    mapped = {name for tags in maps for name in tags.readings}
    expects_topics = not maps or len([n for n in mapped if n.endswith("/level")]) < len(site.tanks)
    reports = check_tags(site, wait_s, mapped) if expects_topics or mqtt.topics else []
    if site.config.sparkplug:
        from milops_rt.transports.sparkplug.survey import check_metrics

        reports += check_metrics(site, wait_s)
    return reports


def _tag_table(tags: Sequence["TagReport"], units: "Units") -> Table:
    table = Table(box=None, pad_edge=False)
    for heading in ("Topic", "State", "Value", "Detail"):
        table.add_column(heading, overflow="fold")
    for tag in tags:
        severity = "problem" if tag.required or tag.state == "unusable" else "warning"
        severity = "ok" if tag.state in ("seen", "writable") else severity
        state = Text(tag.state, _COLOURS[severity])
        detail = "See below." if tag.state == "unusable" else tag.detail
        table.add_row(Text(tag.topic), state, _value(tag, units), Text(detail))
    return table


def _value(tag: "TagReport", units: "Units") -> str:
    from milops_rt.telemetry.readings import SWITCHES
    from milops_rt.telemetry.tags import unit_of

    if tag.value is None:
        return ""
    if tag.signal in SWITCHES:
        return "yes" if tag.value else "no"
    number = f"{tag.value:.2f}" if tag.signal == "level" else f"{tag.value:.5g}"
    return f"{number} {unit_of(units, tag.signal)[0]}".strip()


def _tag_findings(site: "Site", tags: Sequence["TagReport"]) -> Iterable[Remark]:
    yield from (problem(tag.detail) for tag in tags if tag.state == "unusable")
    is_plain = not (site.config.opcua or site.config.sparkplug)
    remedy = "Map your own tags under [mqtt.topics], or listen longer with --wait."
    if lacking := [tag.subject for tag in tags if tag.required and tag.state != "seen"]:
        yield problem(
            f"No usable level for tank {', '.join(lacking)}; the daemon needs one for every tank. "
            + (remedy if is_plain else "The table says what is wrong.")
        )
    elif sum(tag.required for tag in tags) == len(site.tanks):
        yield ok(f"Every tank's level arrives{' from the broker' if is_plain else ''}.")
    if faulty := [t.topic for t in tags if not t.required and t.state in ("stale", "unreadable")]:
        yield warning(f"The daemon would do without {', '.join(faulty)}.")
