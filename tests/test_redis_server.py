"""Which server the tests, the demo and the benchmark start."""

import pytest

from .redis_server import RedisServer, find_program


@pytest.mark.parametrize("name", ["valkey-server", "redis-server"])
def test_an_installed_server_is_preferred(name, tmp_path, monkeypatch):
    (tmp_path / name).touch(mode=0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert find_program() == str(tmp_path / name)


def test_a_machine_with_no_server_gets_the_embedded_one(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with RedisServer() as server:
        assert server.client.info("server")["server_name"] == "valkey"
