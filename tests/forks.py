"""Runs command lines, each in a process of its own that is spared the seconds of importing the libraries.

The process that they are forked from has imported those, and has run nothing.
"""

import atexit
import multiprocessing
import os
import resource
import runpy
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

MODULES = ["pipeline.cli", "pipeline.runners.local", "pipeline.runners.stepwise", "serving.server.lifecycle"]
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload([f"topk_reinforce.{name}" for name in MODULES])


class Forked:
    """As a Popen with pipes of text, for `python -m MODULE ...` or `SCRIPT ...`."""

    def __init__(self, command, cwd=None, env=None, max_files=None):
        self.args, pipes = list(map(str, command)), [CONTEXT.Pipe(duplex=False) for _ in range(2)]
        given = self.args, os.path.abspath(cwd or "."), dict(env or os.environ), max_files
        self._process = CONTEXT.Process(target=_run, args=(*given, [writing for _, writing in pipes]))
        self._process.start()
        self.pid = self._process.pid
        self.stdout, self.stderr = (os.fdopen(os.dup(reading.fileno())) for reading, _ in pipes)

    @property
    def returncode(self):
        return self._process.exitcode

    def terminate(self):
        self._process.terminate()

    def kill(self):
        self._process.kill()

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            self.kill()
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def communicate(self, timeout=600):
        with self.stdout, self.stderr, ThreadPoolExecutor(2) as readers:
            texts = [readers.submit(stream.read) for stream in (self.stdout, self.stderr)]
            self.wait(timeout)
            return tuple(text.result() for text in texts)


def run(command, **options):
    process = Forked(command, **options)
    texts = process.communicate()
    return subprocess.CompletedProcess(process.args, process.returncode, *texts)


def _run(command, cwd, env, max_files, pipes):
    for descriptor, pipe in enumerate(pipes, 1):
        os.dup2(pipe.fileno(), descriptor)
        pipe.close()
    sys.stdout, sys.stderr = (os.fdopen(descriptor, "w", 1, closefd=False) for descriptor in (1, 2))
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    tempfile.tempdir = None
    if max_files:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max_files, max_files))
    try:
        if command[:2] == ["python", "-m"]:
            sys.argv = command[2:]
            runpy.run_module(command[2], run_name="__main__", alter_sys=True)
        else:
            sys.argv = command
            runpy.run_path(command[0], run_name="__main__")
    finally:
        atexit._run_exitfuncs()
