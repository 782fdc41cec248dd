"""Workbooks as people save them give the rows of a clean CSV file, or a message with the cause."""

import datetime as dt
import io
import json
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter

from tests.importer.test_files import ROWS

pytestmark = pytest.mark.local

HEADER = ["Full Name", "Visits", "Balance", "Born", "Seen", "Active"]
JOSE = ["José Müller", 1200, 1234.5, dt.date(2024, 3, 4), dt.datetime(2024, 3, 4, 20, 30), True]
ANN = ["Ann", 7, -0.25, dt.date(2023, 12, 25), None, False]
TABLE = [HEADER, JOSE, ANN]


def workbook(rows=TABLE, edit=None, at=(0, 0), before=(), **options):
    """`before` holds the name, rows and visibility of other sheets."""
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"default_date_format": "dd/mm/yy", **options}) as book:
        for name, cells, is_visible in (*before, ("People", rows, True)):
            sheet = book.add_worksheet(name)
            for number, row in enumerate(cells):
                sheet.write_row(at[0] + number, at[1], row)
            sheet.activate() if name == "People" else is_visible or sheet.hide()
        if edit:
            edit(sheet, book)
    return file.getvalue()


def archive(*names):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as packed:
        for name in names:
            packed.writestr(name, "<")
    return file.getvalue()


def titled(sheet, book):
    sheet.merge_range("B1:G1", "Members, as of March", book.add_format())
    sheet.merge_range("B3:B4", "Full Name", book.add_format())
    sheet.merge_range("C3:D3", "Figures", book.add_format())


def calculated(sheet, book):
    sheet.write_formula("B2", "=600*2", None, 1200)
    sheet.write_formula("C3", "=0.05-0.3", None, -0.24999999999999997)
    sheet.write_formula("A3", '="An"&"n"', None, "Ann")
    sheet.write_formula("E3", "=NA()", None, "#N/A")


def decorated(sheet, book):
    bold = book.add_format({"bold": True})
    sheet.write_rich_string("A2", "José ", bold, "Müller")
    sheet.set_row(2, options={"hidden": True})
    sheet.write("H2", "ask about this")
    for row in range(3, 200):
        sheet.write_blank(row, 0, None, bold)
    sheet.write_blank(1_048_575, 16_383, None, bold)


SAME = {
    "clean": workbook(),
    "1904": workbook(date_1904=True),
    "inline strings": workbook(constant_memory=True),
    "title": workbook([["", *HEADER[1:]], JOSE, ANN], titled, at=(3, 1)),
    "formulas": workbook(edit=calculated),
    "decorated": workbook(edit=decorated),
    "text": workbook(
        [
            HEADER,
            [" José Müller ", "1.200", "1.234,5", "04.03.2024", "04.03.2024 20:30", "yes"],
            [],
            ["Ann", 7.0, -0.25, "25.12.2023", "NULL", 0],
        ]
    ),
    "sheets": workbook(
        before=[("Empty", [], True), ("Key", [["Born", "A date"]], True), ("Old", TABLE[:2], False)]
    ),
}


def test_every_workbook_gives_the_same_rows(people, post2api):
    for name, content in SAME.items():
        post2api(people.url, content, name="in.xlsx")
        assert people.take() == ROWS, name
    post2api(people.url, None, name="-", input=SAME["clean"])
    assert people.take() == ROWS


def test_cells_mean_what_they_show(people, post2api):
    def edit(sheet, book):
        sheet.write("A2", 1234, book.add_format({"num_format": "00000"}))
        sheet.merge_range("C2:C3", "gold", book.add_format())
        sheet.write("D4", 45355, book.add_format({"num_format": 31}))

    rows = [["full_name", "balance", "level", "born"], ["", 1.234], [7, "0,5"], ["a\rb _x000D_"]]
    output = post2api(people.url, workbook(rows, edit), "--dry-run", name="in.xlsx")
    assert [json.loads(line) for line in output.splitlines() if line[0] == "{"] == [
        {"full_name": "01234", "balance": 1.234, "level": "gold"},
        {"full_name": "7", "balance": 0.5, "level": "gold"},
        {"full_name": "a\rb _x000D_", "born": "2024-03-04"},
    ]
    # Rejects are CSV, in which a number cell must still be the same number.
    rows = [["full_name", "balance"], ["", 1.234], ["B", "0,5"]]
    assert "--decimal comma" in post2api(people.url, workbook(rows), name="in.xlsx", status=1)
    fixed = Path("in.rejects.csv").read_text(encoding="utf-8").replace(",,", ",A,")
    post2api(people.url, fixed, "--decimal", "comma")
    assert [row["balance"] for row in people.rows()] == [0.5, 1.234]


def test_times_and_durations(eng, make_api, serve, post2api):
    class Shift(eng.BaseDocument):
        __tablename__ = "shifts"
        id = eng.IdField(primary_key=True)
        since, starts, lasts = eng.DateTimeField(), eng.TimeField(), eng.IntervalField()

    def edit(sheet, book):
        sheet.write("B2", dt.time(8, 30), book.add_format({"num_format": "h:mm AM/PM"}))
        sheet.write("C2", 1.5, book.add_format({"num_format": "[h]:mm"}))
        sheet.write_formula("C3", "=SUBTOTAL(109,Table1[lasts])", None, 1.5)

    url = f"{serve(make_api({'shift/shifts': Shift}).app).url}/shifts"
    rows = [["since", "starts", "lasts"], [dt.datetime(2024, 3, 4)]]
    output = post2api(url, workbook(rows, edit, date_1904=True), name="in.xlsx", status=1)
    assert "line 3: looks like a row of totals" in output
    shift = Shift.get_item(id=1)
    assert (shift.since.timetuple()[:4], shift.starts) == ((2024, 3, 4, 0), dt.time(8, 30))
    assert shift.lasts == dt.timedelta(hours=36)


def test_rows_that_are_no_records_are_rejected(people, post2api):
    def edit(sheet, book):
        sheet.merge_range("A4:F4", "Former members", book.add_format())
        sheet.write_formula("B5", "=1/0", None, "#DIV/0!")
        sheet.write_formula("B8", "=SUM(B2:B7)", None, 1207)

    rest = [["B"], ["C", "=B2+1"], [1234567890123450000.0, 1], ["All"], ["Total", 3], [], ["Note"]]
    output = post2api(people.url, workbook([*TABLE, [], *rest], edit), name="in.xlsx", status=1)
    assert people.take() == ROWS
    for expected in (
        "line 4: is one cell merged",
        "line 5: Visits: has the error #DIV/0!",
        "line 6: Visits: is a formula that was never calculated",
        "line 7: Full Name: 1234567890123450000 may have been rounded",
        "line 8: looks like a row of totals",
        "line 9: looks like a row of totals",
        "line 11: looks like a note",
    ):
        assert expected in output

    book = openpyxl.Workbook()
    for row in (HEADER, ["A", "=1+1"]):
        book.active.append(row)
    book.save("in.xlsx")
    assert "never calculated" in post2api(people.url, None, name="in.xlsx", status=1)
    post2api(people.url, None, "--ignore", "visits", name="in.xlsx")
    assert people.rows() == [{"full_name": "A"}]


OLE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600)
TWO = workbook(before=[("2023", [HEADER, ANN], True)])
STOPPED = [
    (TWO, "choose one of '2023', 'People' with --sheet"),
    (workbook([]), "is empty"),
    (workbook([], before=[("Old", TABLE, False)]), "only hidden sheets"),
    (workbook([JOSE, ANN]), "header row"),
    (workbook([HEADER, ["A", None, "1.234"], ["B", None, 0.5]]), "--decimal"),
    (workbook([HEADER, ["A", 1, 1, "03/04/2024"], ANN]), "--date-order"),
    (OLE, "Excel 97-2003"),
    (OLE + "EncryptedPackage".encode("utf-16-le"), "has a password"),
    (b"<html><table><tr><td>full_name", "HTML"),
    (SAME["clean"][:-40], "cut short"),
    (archive("[Content_Types].xml", "xl/workbook.xml"), "damaged"),
    (archive("xl/workbook.bin"), ".xlsb"),
    (archive("content.xml"), ".ods"),
    (archive("people.csv"), "unpack it"),
]


def test_what_cannot_be_read_is_named(people, post2api, monkeypatch):
    for content, cause in STOPPED:
        assert cause in post2api(people.url, content, name="in.xlsx", status=2), cause
    assert "only '2023', 'People'" in post2api(people.url, TWO, "--sheet", "x", status=2)
    assert people.site.posts == []
    post2api(people.url, TWO, "--sheet", "2023")
    assert people.rows() == ROWS[1:]

    for name in ("nefertari._importer._sheets", "nefertari._importer._xlsx"):
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "openpyxl.reader.excel", None)
    output = post2api(people.url, TWO, status=2)
    assert "pip install '.[excel]'" in output and output.count("\n") == 1
