"""A run that is killed as soon as one function returns. A fork server imports this once, and TFX with it."""

import os
import pkgutil
import signal

from daily_logs import SMALL, small_updates

import topk_reinforce.pipeline.dag  # noqa: F401
from topk_reinforce.pipeline import load_settings, run_local


def run_until(owner, name, logs, workdir):
    owner = pkgutil.resolve_name(owner)
    function = getattr(owner, name)

    def then_die(*arguments, **options):
        function(*arguments, **options)
        os.kill(os.getpid(), signal.SIGKILL)

    setattr(owner, name, then_die)
    with small_updates():
        run_local(logs, workdir, load_settings(overrides=SMALL))
