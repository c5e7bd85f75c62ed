import pytest


@pytest.fixture(autouse=True, scope="package")
def temporary_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COSIM_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))
        yield
