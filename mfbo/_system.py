"""The system's clock and signals. A solver's supervisor imports this, so it needs only the standard library."""

import signal
from datetime import UTC, datetime

SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
"""Those that ask a program to end."""


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")
