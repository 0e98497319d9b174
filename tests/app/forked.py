"""The command in a process of its own, forked from one that has imported torch already."""

import multiprocessing
import os
import sys
import tempfile
from contextlib import ExitStack, nullcontext
from subprocess import CompletedProcess

_context = multiprocessing.get_context("forkserver")
_SLOW = "app.cli", "app.commands.run", "formats", "plotting.overview"
_context.set_forkserver_preload(["netCDF4", "xarray", *(f"ensf_lr.{name}" for name in _SLOW)])


def run_together(folder, arguments, environments):
    """Run the command once for each of `environments`, all at once."""
    with ExitStack() as held:
        started = []
        for environment in environments:
            files = [held.enter_context(tempfile.NamedTemporaryFile("r")) for _ in range(2)]
            given = folder, arguments, {**os.environ, **environment}, [f.name for f in files]
            process = _context.Process(target=_main, args=given)
            process.start()
            held.callback(process.kill)
            started.append((process, files))
        for process, _ in started:
            process.join(280)
        return [
            CompletedProcess(arguments, process.exitcode, *(file.read() for file in files))
            for process, files in started
        ]


def _main(folder, arguments, environment, outputs):
    from ensf_lr.app.main import main
    from tests.simulated_device import simulated_device

    for descriptor, name in enumerate(outputs, 1):
        os.dup2(os.open(name, os.O_WRONLY | os.O_APPEND), descriptor)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["ensf-lr", *arguments]
    with simulated_device() if "SIMULATED_GPU" in environment else nullcontext():
        main()
