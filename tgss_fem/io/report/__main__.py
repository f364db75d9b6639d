"""Write the pictures and the report of the result folders that are named as arguments."""

from tgss_fem.io.pictures import folders_to_draw
from tgss_fem.io.report.page import write_report

if __name__ == "__main__":
    for folder in folders_to_draw():
        write_report(folder)
