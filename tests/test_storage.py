"""Saving writes to what the path names, and leaves it the kind of thing that it was."""

import os
import stat
import subprocess
import sys

import pytest

from catopt.data import storage


@pytest.mark.parametrize("mode", [0o600, 0o664])
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_stays_a_link_and_its_target_keeps_its_mode(tmp_path, link, mode):
    real, live = tmp_path / "real.json", tmp_path / "live.json"
    real.write_text("old")
    real.chmod(mode)
    link(real, live)
    storage.write_text(live, "new")
    assert (real.read_text(), stat.S_IMODE(real.stat().st_mode)) == ("new", mode)
    assert live.samefile(real)
    assert sorted(tmp_path.iterdir()) == [live, real]


def test_a_link_to_nothing_gets_its_target(tmp_path):
    (tmp_path / "live").symlink_to("real")
    storage.write_text(tmp_path / "live", "new")
    assert (tmp_path / "real").read_text() == "new"


def test_a_private_file_is_private_while_it_is_written(tmp_path):
    (path := tmp_path / "model.json").touch(0o600)
    with storage.atomic_path(path) as temporary:
        temporary.write_text("new")
        assert stat.S_IMODE(temporary.stat().st_mode) == 0o600


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_file_keeps_its_owner(tmp_path):
    (path := tmp_path / "model.json").touch()
    os.chown(path, 1234, 4321)
    storage.write_text(path, "new")
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 4321)


def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        storage.write_text(pipe, "new")
        assert (reader.read(), pipe.is_fifo()) == ("new", True)


def test_standard_output_is_written_to_when_it_is_a_file(tmp_path):
    code = "from catopt.data.storage import write_text; write_text('/dev/stdout', 'new')"
    with (tmp_path / "out").open("w+") as out:
        subprocess.run([sys.executable, "-c", code], stdout=out, check=True)
        assert out.read() == "new"


@pytest.mark.parametrize("is_linked", [False, True])
def test_a_failure_leaves_the_old_content(tmp_path, is_linked):
    (path := tmp_path / "model.json").write_text("old")
    if is_linked:
        os.link(path, tmp_path / "other")
    with pytest.raises(ZeroDivisionError), storage.atomic_path(path) as temporary:
        temporary.write_text("half")
        raise ZeroDivisionError
    assert (path.read_text(), len(list(tmp_path.iterdir()))) == ("old", 1 + is_linked)
