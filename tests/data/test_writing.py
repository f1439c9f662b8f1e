"""A file is replaced only by a whole one, which keeps its permissions."""

import os
import stat

import pytest

from mgarch_jax.data.writing import replacing


def test_the_old_file_stands_until_the_new_one_is_whole(write):
    path = write("old")
    path.chmod(0o640)
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"half")
        file.flush()
        assert path.read_text() == "old" and not os.fstat(file.fileno()).st_mode & 0o077
        raise KeyboardInterrupt
    assert [other.read_text() for other in path.parent.iterdir()] == ["old"]
    with replacing(path) as file:
        file.write(b"new")
    assert path.read_text() == "new" and stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_new_file_has_the_usual_permissions(write, tmp_path):
    with replacing(tmp_path / "new"):
        pass
    assert (tmp_path / "new").stat().st_mode == write("").stat().st_mode


def test_a_link_and_a_pipe_stay_what_they_are(write, tmp_path):
    (tmp_path / "link").symlink_to(target := write("old"))
    os.mkfifo(tmp_path / "pipe")
    end = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    for name in ("link", "pipe"):
        with replacing(tmp_path / name) as file:
            file.write(b"new")
    assert (target.read_bytes(), os.read(end, 9)) == (b"new", b"new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "pipe").is_fifo()
    os.close(end)
