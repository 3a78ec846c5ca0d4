import pytest


@pytest.fixture(scope="session")
def two_pumps_inp(two_pumps_toml):
    """The example network's text, with replacements: `two_pumps_inp(("old", "new"))`."""

    def make(*replacements):
        text = two_pumps_toml.with_suffix(".inp").read_text()
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        return text

    return make
