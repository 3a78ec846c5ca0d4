import pytest

from milops_rt.errors import InputError
from milops_rt.files.text import read_text

TEXT = "Château d'eau\n5 €\n"


@pytest.fixture
def read(tmp_path):
    def read(data, limit_mb=1):
        (tmp_path / "a.txt").write_bytes(data)
        return read_text(tmp_path / "a.txt", limit_mb=limit_mb)

    return read


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_encodings_and_line_ends_give_the_same_text(read, encoding, line_end):
    assert read(TEXT.replace("\n", line_end).encode(encoding)) == TEXT


def test_a_pasted_cp1252_letter_does_not_garble_the_rest(read):
    assert read(TEXT.encode() + "é".encode("cp1252")) == TEXT + "é"


def test_a_comment_in_another_code_page_does_not_stop_the_file(read):
    assert read("P1 ;、水\n".encode("cp932")).startswith("P1 ;")


def test_binary_data_is_refused_with_its_line(read):
    with pytest.raises(InputError, match=r"a\.txt, line 2: holds a NUL"):
        read(b"a line of text\nand then \0 this")


def test_a_file_over_the_limit_is_refused(read):
    assert len(read(b"x" * 1_000_000)) == 1_000_000
    with pytest.raises(InputError, match="limit of 1 MB"):
        read(b"x" * 1_000_001)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: cannot be read"):
        read_text(tmp_path / "gone.csv", limit_mb=1)
