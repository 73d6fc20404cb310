"""Settings that every test shares."""

import os
import signal

import pytest
import servers

# The tests' matrices are small, and BLAS threads would only compete with other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest.register_assert_rewrite("small_studies")


@pytest.fixture
def ctrl_c_raises():
    """Here and in child processes. A shell's background job inherits a SIGINT that is ignored."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.fixture(scope="session")
def postgres_url():
    with servers.postgres() as url:
        yield url


@pytest.fixture(scope="session")
def spark_url():
    with servers.spark() as url:
        yield url


@pytest.fixture(
    params=[pytest.param(x, marks=getattr(pytest.mark, x)) for x in ("postgres", "spark")]
)
def engine_url(request):
    return request.getfixturevalue(f"{request.param}_url")


@pytest.fixture
def backend(engine_url):
    from sqlgcomp.engine.connecting import connected

    with connected(engine_url) as backend:
        yield backend
