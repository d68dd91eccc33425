from tests.live.conftest import make_rig, namespaces  # noqa: F401
