"""A script that turns a workbook on standard input into tab-separated text, or exits with the cause.

It runs as a process of its own, because a sheet with one far cell makes the reader abort for want of memory.
Its argument is a sheet's name. If that is empty, the one sheet with the most cells is read.
"""

import csv
import io
import sys
from datetime import timedelta

from python_calamine import CalamineWorkbook

from subnyq.system.children import follow_parent


def spell(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    if isinstance(cell, timedelta):
        return f"{cell.total_seconds():.15g} s"
    return " ".join(str(cell).split())


def main() -> None:
    follow_parent()
    wanted = sys.argv[1]
    try:
        book = CalamineWorkbook.from_filelike(sys.stdin.buffer)
        if wanted and wanted not in book.sheet_names:
            sys.exit(
                f"it has no sheet {wanted!r}: give --sheet {' or '.join(map(repr, book.sheet_names[:12]))}"
            )
        sheets = map(book.get_sheet_by_name, [wanted] if wanted else book.sheet_names)
        sheet = max(sheets, key=lambda each: each.height * each.width)
        rows = sheet.to_python(skip_empty_area=False)
    except Exception as error:  # Calamine raises many kinds on a damaged file.
        sys.exit(f"this workbook cannot be read ({error!s:.100}): save the sheet as CSV")
    if not wanted and len(book.sheet_names) > 1:
        print(f"reading its largest sheet, {sheet.name!r}: --sheet chooses another", file=sys.stderr)
    with io.TextIOWrapper(sys.stdout.buffer, "utf-8", newline="") as text:
        csv.writer(text, delimiter="\t").writerows(map(spell, row) for row in rows)


if __name__ == "__main__":
    main()
