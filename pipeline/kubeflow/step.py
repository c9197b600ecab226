"""What each container does."""

import logging
import os
import shutil
import sys
import traceback
import warnings

from ...common.errors import InputError, StorageError, TrainingDivergedError, exit_status
from ..cli.commands.run import REFUSED
from ..display import printable
from .invocation import Invocation

# Compiled specs hold these texts.
CHECK, LAST_NODE, RESULT = "Check", "Housekeeper", "Outcome"
HAS_NEW_INPUT, REPORT = "pending", "report"


def check(invocation: Invocation) -> int:
    """Find bad input, and whether there is anything to do, before a large pod is started."""
    from ...steps.workdir import Workdir
    from ..runners.up_to_date import nothing_new

    job = invocation.job
    with Workdir.open(job.workdir).locked():
        message = nothing_new(job.logs, job.settings, job.workdir, may_index=False)
    print(printable(message or "There is something new to train on."))
    invocation.reply({HAS_NEW_INPUT: "no" if message else "yes"}, {})
    return 0


def run_node(invocation: Invocation) -> int:
    from ...evaluation import results
    from .executor import execute
    from .turn import taking_turn

    outputs = dict(invocation.outputs)
    report = outputs.pop(REPORT, None)
    with taking_turn(invocation, is_last=invocation.task == LAST_NODE) as carried:
        made = execute(invocation.job, invocation.task, invocation.inputs, outputs)
    metadata = {key: properties | carried for key, properties in made.items()}
    if report:
        # Kubeflow's page shows HTML only from an artifact that is one file.
        os.makedirs(os.path.dirname(report.path), exist_ok=True)
        shutil.copyfile(f"{outputs['evaluation'].path}/{results.REPORT}", report.path)
    invocation.reply({}, metadata)
    return 0


def result(invocation: Invocation) -> int:
    """A refusal fails the run here, once the housekeeping is done, so that it shows in the list of runs."""
    push, evaluation = invocation.inputs["pushed_model"].metadata, invocation.inputs["evaluation"]
    if push["pushed"]:
        print(printable(f"Pushed version {push['pushed_version']} to {invocation.job.workdir}/serving"))
        return 0
    from ...evaluation.results import VERDICT, Verdict, refusal_text

    verdict = Verdict.read(f"{evaluation.path}/{VERDICT}")
    reasons = refusal_text(verdict.reasons, verdict.refused_in_a_row)
    print(printable(f"The gate refused the model. {reasons}"), file=sys.stderr)
    return REFUSED


def main(arguments: list[str]) -> int:
    _log_progress()
    try:
        invocation = Invocation.parse(arguments)
        # Set here, not in the spec, where Kubernetes would expand the values.
        os.environ.update(invocation.job.settings.kubeflow.env)
        return {CHECK: check, RESULT: result}.get(invocation.task, run_node)(invocation)
    except (InputError, StorageError, TrainingDivergedError) as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        return exit_status(error)
    except Exception:
        traceback.print_exc()
        return 1


def _log_progress() -> None:
    warnings.simplefilter("ignore", FutureWarning)  # Google's clients print a page of these on import.
    logger = logging.getLogger("topk_reinforce")
    logger.setLevel(logging.INFO)
    logger.addHandler(logging.StreamHandler())
    logger.propagate = False


if __name__ == "__main__":  # Compiled specs hold this module's name, so it cannot move.
    status = main(sys.argv[1:])
    sys.stdout.flush()
    sys.stderr.flush()
    # Native libraries can crash as the interpreter ends, which would fail a finished step.
    os._exit(status)
