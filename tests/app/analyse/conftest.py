import pytest

from tests.app.analyse.support import buoys, sea


@pytest.fixture
def files(tmp_path):
    """A folder with prior.nc and obs.csv."""
    sea().to_netcdf(tmp_path / "prior.nc")
    buoys().to_csv(tmp_path / "obs.csv", index=False)
    return tmp_path
