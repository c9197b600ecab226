"""The command of every container. Compiled specs hold this module's name, so it cannot move."""

import os
import sys

from ..runners.kubeflow.step import main

if __name__ == "__main__":
    status = main(sys.argv[1:])
    sys.stdout.flush()
    sys.stderr.flush()
    # Native libraries can crash as the interpreter ends, which would fail a finished step.
    os._exit(status)
