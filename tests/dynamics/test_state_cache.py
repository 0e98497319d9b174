import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ensf_lr.dynamics import state_cache


class Forgetful(dict):
    """Makes each call that of a new process."""

    def __contains__(self, key):
        return False


@pytest.fixture
def computed(tmp_path, monkeypatch):
    monkeypatch.setenv("ENSF_LR_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(state_cache, "_in_memory", Forgetful())
    return []


def fetch(computed, key=1.0, seconds=0.0):
    def compute():
        computed.append(key)
        time.sleep(seconds)
        return np.full((2, 3), key)

    state = state_cache.cached_state("test", key, (2, 3), compute)
    np.testing.assert_array_equal(state, np.full((2, 3), key))
    state[:] = np.nan  # A caller's copy is its own.


def test_each_key_is_computed_once_however_many_ask_at_a_time(computed):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: fetch(computed, key, 0.1), [1.0, 2.0, 1.0, 1.0]))
    assert sorted(computed) == [1, 2]


@pytest.mark.parametrize("damage", [lambda b: b[:20], lambda b: b"\1" + b[1:], lambda b: b""])
def test_a_damaged_file_is_replaced(computed, tmp_path, damage):
    fetch(computed)
    (path,) = (path for path in tmp_path.rglob("test-*") if not path.suffix)
    path.write_bytes(damage(path.read_bytes()))
    fetch(computed)
    fetch(computed)
    assert len(computed) == 2


def test_without_a_usable_folder_a_process_computes_once(computed, tmp_path, monkeypatch):
    (tmp_path / "cache").write_text("a file, where the folder should be")
    monkeypatch.setattr(state_cache, "_in_memory", {})
    fetch(computed)
    fetch(computed)
    assert len(computed) == 1
