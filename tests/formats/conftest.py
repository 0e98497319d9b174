import pytest

from ensf_lr.errors import naming_config_keys


@pytest.fixture(autouse=True)
def messages_name_keys():
    """A key such as `data.decimal` is told from the plain word more surely than an argument."""
    with naming_config_keys():
        yield


@pytest.fixture
def write(tmp_path):
    """Write text or bytes exactly as given, and return the path."""

    def write_file(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file
