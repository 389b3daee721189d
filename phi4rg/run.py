"""The entry point: `python -m phi4rg.run stage=cascade`. `cli/job.py` runs each job."""

import atexit
import gc
import os
import sys
from typing import Any

import hydra

from phi4rg.cli.arguments import hydra_arguments
from phi4rg.cli.job import run_job
from phi4rg.cli.messages import as_user_error
from phi4rg.cli.multirun import SweepRefused
from phi4rg.cli.registration import MAIN_CONFIG, register_with_hydra
from phi4rg.settings.defaults import CONF

_STATUS_BAD_INPUT = 2
_STATUS_INTERRUPTED = 130  # what a shell reports after Ctrl-C
# Importing and tracing make a million lasting objects, and searching them for cycles takes seconds.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main() -> None:
    """Run the command line. Bad input ends with one message and exit status 2."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, instead of printing a traceback
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # skips the last search for cycles
    register_with_hydra()
    run_jobs = hydra.main(str(CONF), MAIN_CONFIG, version_base="1.3")(run_job)

    typed_arguments = sys.argv[1:]
    try:
        sys.argv[1:] = hydra_arguments(typed_arguments)
        run_jobs()
    except KeyboardInterrupt:
        print("\ninterrupted; the same command resumes the run", file=sys.stderr)
        sys.exit(_STATUS_INTERRUPTED)
    except (Exception, SweepRefused) as raised:
        error: Any = raised.__cause__ if isinstance(raised, SweepRefused) else raised
        user_error = as_user_error(error, typed_arguments)
        if user_error is None:
            raise
        print(f"error: {user_error}", file=sys.stderr)
        sys.exit(_STATUS_BAD_INPUT)


if __name__ == "__main__":
    main()
