"""``chirpwatch run`` with stand-in numerics: MERGERS_AS_JSON, then the command's own arguments."""

import json
import sys
from dataclasses import replace

import rig
from stand_ins import Merger

from chirpwatch.configs.service import RoleSettings
from chirpwatch.stream.roles import node
from chirpwatch.stream.workers import process
from chirpwatch.tools.cli import main

if __name__ == "__main__":
    options = rig.options_for([Merger(*each) for each in json.loads(sys.argv[1])])
    RoleSettings.granted_session_s = rig.SESSION_S
    process.COMMAND = options.worker_command
    node.Options = lambda spare_worker: replace(options, spare_worker=spare_worker)
    raise SystemExit(main(["run", *sys.argv[2:]]))
