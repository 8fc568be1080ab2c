import base64
import json
import os
import zlib

import pytest

from qiskit_surrogate import files


def read(path):
    with files.reading(path, "a sample") as document:
        return document


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_every_unicode_encoding_is_read(tmp_path, encoding):
    path = tmp_path / "a.json"
    path.write_bytes('{\r\n"γ": [1, 2.5]\r\n}\r\n'.encode(encoding))
    assert read(path) == {"γ": [1, 2.5]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b'{"a": [1, 2', "cut off"),
        (b'{"a": "a long text that never ends', "cut off"),
        ('{"a": 1}'.encode("utf-16")[:-1], "cut off"),
        (b'{"a": 1,, "b": 2}', "not valid JSON at line 1, column 9"),
        (b"a,b\n1,2\n", "not valid JSON"),
        ('{"é": 1}'.encode("latin-1"), "not text in UTF-8"),
        (b'{"a": 1, "a": 2}', "'a' twice"),
        (b"[" * 65 + b"]" * 65, "nests deeper than the limit of 64"),
        (b'{"a":' * 1_000_000, "nests deeper than the limit of 64"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, content, cause):
    path = tmp_path / "bad.json"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"a sample from .*bad.json.*{cause}"):
        read(path)


def test_brackets_in_strings_are_not_nesting(tmp_path):
    document = ['\\"' + "[" * 100 + "\\", json.loads("[" * 63 + "]" * 63)]
    files.write_json(tmp_path / "a.json", document)
    assert read(tmp_path / "a.json") == document


def test_a_huge_file_is_refused_by_its_size(tmp_path):
    path = tmp_path / "huge.json"
    path.touch()
    os.truncate(path, files.MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 512 MiB"):
        read(path)


def test_one_limit_covers_all_compressed_fields():
    packed = base64.b64encode(zlib.compress(bytes(600_000))).decode()
    inflate = files.Inflater(2**20)
    assert inflate(packed) == bytes(600_000)
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        inflate(packed)
    with pytest.raises(ValueError, match="cut off"):
        files.Inflater()(packed[:40])
    with pytest.raises(ValueError, match="damaged"):
        files.Inflater()("not base64 é")


@pytest.mark.parametrize("failing", ["fsync", "replace"])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, failing):
    path = tmp_path / "a.json"
    files.write_json(path, "old")

    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, failing, fail)
    with pytest.raises(OSError, match=r"No space.*a\.json"):
        files.write_json(path, "new")
    assert read(path) == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_writing_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "a.json", tmp_path / "link.json"
    files.write_json(path, "old")
    path.chmod(0o640)
    link.symlink_to(path)
    files.write_json(link, "new")
    assert (read(path), link.is_symlink(), path.stat().st_mode & 0o777) == ("new", True, 0o640)


def test_a_missing_folder_is_reported_with_the_users_path(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere.a\.json"):
        files.write_json(tmp_path / "nowhere" / "a.json", 1)
