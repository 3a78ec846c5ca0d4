"""Outside programs that tests run."""

import os
import shutil

import pytest

# Debian keeps servers off an ordinary user's PATH.
_SERVER_FOLDERS = "/usr/sbin:/usr/local/sbin"


def require(name):
    """The program's path. Where it is missing the test is skipped; in CI it fails."""
    if path := shutil.which(name) or shutil.which(name, path=_SERVER_FOLDERS):
        return path
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
