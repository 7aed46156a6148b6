"""The `halflight` command."""

import signal
import sys

from . import _native


def main() -> int:
    # The command handles Ctrl-C itself, or else should end at once.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.command_line([sys.executable, "-m", "halflight"], sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
