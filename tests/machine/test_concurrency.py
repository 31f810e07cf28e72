import socket

import pytest

from tests.references import assert_all_finish, start_script


@pytest.mark.parametrize("cores", [1, 2])
def test_batches_and_threads_do_not_hang(cores):
    assert_all_finish(start_script("hammer", cores, default_compiler=cores > 1))


def test_several_devices():
    assert_all_finish(start_script("devices"))


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = {"no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}
    assert_all_finish(*(start_script("devices", port, rank, **loopback) for rank in range(2)))


def test_ctrl_c_stops_the_work():
    assert_all_finish(start_script("interrupt"))
