import pytest

from chanest import ChanestWarning, InputError
from chanest.text import read_text, replacing, write_text

TEXT = "delay (\u00b5s)\n1\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_every_encoding_and_line_ending_gives_the_same_text(tmp_path, encoding, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


def test_a_code_page_is_a_guess_and_says_so(tmp_path):
    (tmp_path / "a").write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(ChanestWarning, match="Windows-1252"):
        assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\0\0\0\xff\x01", "binary"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
        (b"x" * 99, "limit"),
    ],
)
def test_unusable_content_is_named(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a", max_bytes=64)


def test_missing_files_and_folders_are_named(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "a")
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    write_text(tmp_path / "new" / "a.txt", "first")
    with pytest.raises(KeyError), replacing(tmp_path / "new" / "a.txt") as scratch:
        scratch.write_text("sec")
        raise KeyError
    assert [file.read_text() for file in (tmp_path / "new").iterdir()] == ["first"]
