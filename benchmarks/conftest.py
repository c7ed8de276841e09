import pytest
import racing
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True)
def one_thread_for_the_peers():
    with threadpool_limits(1):
        yield


def pytest_terminal_summary(terminalreporter, config):
    if racing.tables and not config.getoption("benchmark_disable"):
        for line in racing.markdown():
            terminalreporter.write_line(line)
