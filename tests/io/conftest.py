import pytest


@pytest.fixture
def save(tmp_path):
    def save(name, content, **options):
        path = tmp_path / name
        if isinstance(content, str):
            path.write_text(content, "utf-8")
        else:
            writer = {".parquet": "to_parquet", ".xlsx": "to_excel"}.get(path.suffix, "to_csv")
            getattr(content, writer)(path, **options)
        return path

    return save
