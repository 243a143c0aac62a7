import numpy as np
import pytest

from cosim import DataFile

OPENING = "timezone default_timezone where sheet header_row separator encoding decimal date_order time_format missing"


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Read a column of some content. The result also has the file's `notices`, and `times` as text in UTC."""

    def read(content, column=None, **options):
        opening = {key: options.pop(key) for key in OPENING.split() if key in options}
        data = DataFile(write(content), name="data.csv", **opening)
        series = data.series(column, **options)
        series.notices = "\n".join(data.notices)
        series.times = [time.replace("T", " ") for time in np.datetime_as_string(series.starts_ns.view("M8[ns]"), "m")]
        series.first = series.values[:, 0].tolist()
        return series

    return read
