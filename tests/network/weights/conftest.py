from tests.live.conftest import namespaces  # noqa: F401
