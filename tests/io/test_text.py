import pytest

from pfdf import PfdfError
from pfdf.io.text import read_text

TEXT = "Süd €\nzwei\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends_give_the_same_text(tmp_path, encoding, line_end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


def test_a_stray_byte_does_not_spoil_the_utf8_around_it(tmp_path):
    (tmp_path / "a").write_bytes("Süd Köln ".encode() + b"\xb0C")
    assert read_text(tmp_path / "a") == "Süd Köln °C"


def test_windows_letters_that_happen_to_be_utf8_stay_windows_letters(tmp_path):
    (tmp_path / "a").write_bytes("Süd „Fluß“ Köln".encode("cp1252"))
    assert read_text(tmp_path / "a") == "Süd „Fluß“ Köln"


def test_a_given_encoding_is_used_and_enforced(tmp_path):
    (tmp_path / "a").write_bytes("Łódź".encode("cp1250"))
    assert read_text(tmp_path / "a", encoding="cp1250") == "Łódź"
    for encoding, cause in (("utf-8", "not valid utf-8 text at byte 0"), ("elvish", "no text encoding called")):
        with pytest.raises(PfdfError, match=cause):
            read_text(tmp_path / "a", encoding=encoding)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("gird.m", 'no such file; did you mean "grid.m"'),
        ("none/grid.m", "there is no folder"),
        (".", "a folder"),
        ("grid.m", "the limit is"),
        ("binary", "binary file"),
        ("a\0b", "cannot be read"),
    ],
)
def test_unreadable_files_are_refused_with_the_cause(tmp_path, name, cause):
    (tmp_path / "grid.m").write_bytes(b"x" * 11)
    (tmp_path / "binary").write_bytes(b"PK\3\4\0abcd")
    with pytest.raises(PfdfError, match=cause):
        read_text(tmp_path / name, most_bytes=10)
