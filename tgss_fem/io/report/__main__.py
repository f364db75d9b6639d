"""Write the pictures and the report of the result folders that are named as arguments."""

import sys
from pathlib import Path

from tgss_fem.io.report.page import write_report

if __name__ == "__main__":
    for argument in sys.argv[1:]:
        write_report(Path(argument))
