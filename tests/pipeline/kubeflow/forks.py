"""Runs command lines, each in a new process that is spared the 12 seconds of importing TFX.

The process that they are forked from has imported the libraries, and has run nothing.
"""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path


def environment():
    """As in the image: `python` is the one with the package, and nothing has chosen a Keras."""
    inherited = {name: value for name, value in os.environ.items() if name != "TF_USE_LEGACY_KERAS"}
    return {**inherited, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


class Forks:
    def __init__(self, folder):
        self._folder = folder
        self._server = subprocess.Popen(
            [sys.executable, "-c", f"import runpy; runpy.run_path({__file__!r}, run_name='__main__')"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder,
            env=environment(),
        )

    def run(self, command, cwd):
        """`command` is `python -m MODULE ...` or `SCRIPT ...`."""
        command, streams = list(map(str, command)), [self._folder / "stdout", self._folder / "stderr"]
        print(json.dumps([command, str(cwd), list(map(str, streams))]), file=self._server.stdin, flush=True)
        status = int(self._server.stdout.readline())
        return subprocess.CompletedProcess(command, status, *(stream.read_text() for stream in streams))

    def close(self):
        self._server.communicate()


def _serve():
    import topk_reinforce  # noqa: F401, I001
    import tfx.v1  # noqa: F401

    for line in sys.stdin:
        command, cwd, streams = json.loads(line)
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        os.chdir(cwd)
        for descriptor, path in enumerate(streams, 1):
            os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), descriptor)
        try:
            if command[:2] == ["python", "-m"]:
                sys.argv = command[2:]
                runpy.run_module(command[2], run_name="__main__", alter_sys=True)
            else:
                sys.argv = command
                runpy.run_path(command[0], run_name="__main__")
        except SystemExit as ending:
            sys.stdout.flush()
            os._exit(ending.code or 0)  # Unloading the libraries takes seconds.
        return
    os._exit(0)


if __name__ == "__main__":
    _serve()
