"""Run `tgss` commands one after another on these ranks, which saves a launch for each.

A line of standard input is the JSON of [folder, words]. The answer is a line with each rank's
exit status, output and error output.
"""

import faulthandler
import json
import os
import sys
import time

from support import in_this_process

from tgss_fem.cli.environment import start_mpi

comm = start_mpi()


while True:
    line = sys.stdin.readline() if comm.rank == 0 else None
    ready = comm.Ibarrier()
    while not ready.Test():  # a blocking call would spin between tests
        time.sleep(0.01)
    if not (line := comm.bcast(line)):
        break
    folder, words = json.loads(line)
    os.chdir(folder)
    # A rank that hangs ignores SIGTERM, so it says where it is and ends itself.
    faulthandler.dump_traceback_later(120, exit=True, file=sys.__stderr__)
    answers = comm.gather(in_this_process(words))
    faulthandler.cancel_dump_traceback_later()
    if answers:
        print(json.dumps(answers), flush=True)
