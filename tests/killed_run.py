"""A run that is killed as soon as one function returns."""

import os
import pkgutil
import signal

from daily_logs import SMALL, small_updates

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
