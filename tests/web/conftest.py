import pytest
from argon2 import PasswordHasher

PASSWORD = "correct horse"


@pytest.fixture
def users_file(tmp_path):
    """ana operates, and vic views. The hashes are weak, to be quick."""
    hashed = PasswordHasher(time_cost=1, memory_cost=8, parallelism=1).hash(PASSWORD)
    roles = {"ana": "operator", "vic": "viewer"}
    (path := tmp_path / "users.toml").write_text(
        "".join(
            f"[{n}]\nrole = '{role}'\npassword_hash = '{hashed}'\n" for n, role in roles.items()
        )
    )
    return path
