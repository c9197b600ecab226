"""A run that is killed as soon as one function returns. A fork server imports this once, and TFX with it."""

import os
import pkgutil
import signal

from daily_logs import SMALL, small_updates

from topk_reinforce.common.extras import has_tfx
from topk_reinforce.pipeline import load_settings, run_local

pkgutil.resolve_name("topk_reinforce.pipeline.dag" if has_tfx() else "topk_reinforce.steps.driver")


def run_until(owner, name, logs, workdir):
    owner = pkgutil.resolve_name(owner)
    function = getattr(owner, name)

    def then_die(*arguments, **options):
        function(*arguments, **options)
        os.kill(os.getpid(), signal.SIGKILL)

    setattr(owner, name, then_die)
    with small_updates():
        run_local(logs, workdir, load_settings(overrides=SMALL))
