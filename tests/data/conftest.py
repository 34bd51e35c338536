import warnings

import pytest


@pytest.fixture
def csv(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_text(text, encoding=encoding)
        return tmp_path / "t.csv"

    return write


@pytest.fixture
def notes():
    """A function that gives the warnings since it was last called, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")

        def since():
            text = " ".join(str(each.message) for each in caught)
            caught.clear()
            return text

        yield since
