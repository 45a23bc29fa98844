import pytest

from cpca import read_table
from cpca.io import text


@pytest.fixture(params=["cell by cell", "by pandas"])
def read(request, tmp_path, monkeypatch):
    """Every text goes by both routes: that of a small file, and that of a large one."""
    if request.param == "by pandas":
        monkeypatch.setattr(text, "WHOLE_BYTES", 0)

    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read
