"""The mapping that is proposed for an export's unknown tags."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from milops_rt.errors import InputError
from milops_rt.historian.mapping import topic
from milops_rt.site.model import Site
from milops_rt.telemetry.tag_guessing import guess_tags, quoted
from milops_rt.telemetry.tags import TagKey, tag_keys


class UnconfirmedTags(InputError):
    """The export has tags that look like those the site needs. `toml` maps them."""

    def __init__(self, message: str, toml: str) -> None:
        super().__init__(message)
        self.toml = toml


@dataclass(frozen=True)
class TagProposal:
    sure: dict[TagKey, str]
    doubtful: list[tuple[TagKey, str]]
    """Where a tag fits several topics, or a topic several tags."""

    def toml(self, missing: Iterable[TagKey] = ()) -> str:
        lines = ["[history.tags]", *(_line(key, tag) for key, tag in self.sure.items())]
        if self.doubtful:
            lines.append("# These could be read in more than one way. Keep those that are right.")
            lines += (f"# {_line(key, tag)}" for key, tag in self.doubtful)
        if missing := list(missing):
            lines.append("# No tag looks like these, and they are needed.")
            lines += (f"# {_line(key, '')}" for key in missing)
        return "\n".join(lines) + "\n"


def propose(site: Site, tags: Iterable[str], taken: Collection[TagKey]) -> TagProposal:
    keys, tags = {topic(key): key for key in tag_keys(site)}, list(tags)

    def fits(n: int, name: str) -> bool:
        """An export may list the demand of every node."""
        return name != "demand/total" or not any(map(str.isdigit, tags[n]))

    sure, doubtful = guess_tags(keys, tags, fits)
    wanted = {name for name, key in keys.items() if key not in taken and key[0] != "pump_available"}
    return TagProposal(
        {keys[name]: tags[n] for name, n in sure.items() if name in wanted},
        [(keys[name], tags[n]) for name in doubtful if name in wanted for n in doubtful[name]],
    )


def _line(key: TagKey, tag: str) -> str:
    return f"{quoted(topic(key))} = {quoted(tag)}"
