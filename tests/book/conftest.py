import os

import pytest

from qlib.course.build import is_current
from tests.book import browser as browsing
from tests.book.pages import ROOT, SITE, lay_out_sample, qlib_book, succeeded

collect_ignore = ["faults"]


@pytest.fixture(scope="session")
def site():
    """The whole book, executed and built without a warning. `make test` has built it already."""
    if not is_current(ROOT, SITE.parent):
        assert "PYTEST_XDIST_WORKER" not in os.environ, "run `make book` before testing in several processes"
        succeeded(qlib_book("build"))
    return SITE


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    """The folder of the sample course, built."""
    folder = lay_out_sample(tmp_path_factory.mktemp("sample course"))
    succeeded(qlib_book("build", cwd=folder))
    return folder


@pytest.fixture(scope="module")
def browser():
    if not browsing.find_chromium():
        pytest.skip(browsing.NO_CHROMIUM)
    with browsing.chromium() as launched:
        yield launched
