from tests.estimator.conftest import short_pauses  # noqa: F401
