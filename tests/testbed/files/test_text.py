import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.files import read_text

TEXT = "# Spur für 20 °C\nx,y\n1,2\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"],
)
def test_every_encoding_and_line_ending_gives_the_same_text(tmp_path, encoding, ending):
    (tmp_path / "f").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize("encoding", ["cp949", "shift_jis", "gbk"])
def test_a_comment_in_another_code_page_leaves_the_numbers_alone(tmp_path, encoding):
    (tmp_path / "f").write_bytes("# 道路 表\n1,2\n".encode(encoding))
    assert read_text(tmp_path / "f").split("\n")[1:] == ["1,2", ""]


def test_a_pasted_code_fence_is_dropped_and_lines_keep_their_numbers(tmp_path):
    (tmp_path / "f").write_text("```yaml\na: 1\n```\n")
    assert read_text(tmp_path / "f") == "\na: 1\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x01\x02\x03\x04", "binary"),
        (b"PK\x03\x04", "save it as CSV"),
        (b"\xff\xfea\x00b", "damaged"),
        (b"1" * 101, "limit"),
    ],
)
def test_what_is_not_text_is_refused_by_name(tmp_path, content, cause):
    (tmp_path / "lane").write_bytes(content)
    with pytest.raises(InputError, match=f"lane: .*{cause}"):
        read_text(tmp_path / "lane", max_bytes=100)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match=f"{tmp_path.name}: is a folder"):
        read_text(tmp_path)


@given(st.binary(max_size=40))
def test_any_bytes_give_clean_text_or_an_input_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "bytes"
    path.write_bytes(content)
    try:
        assert not {"\r", "\0"} & set(read_text(path))
    except InputError as error:
        assert str(path) in str(error)
