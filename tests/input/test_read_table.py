"""Files as people really save them."""

import bz2
import gzip
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from helpers import assert_same_cohort, refused, warns

import soapxr
from soapxr._input.files import workbook

CLEAN = "id,visit,cd4\n1,2020-01-15,1200.5\n1,2020-03-04,\n2,2020-02-20,-7.25\n30,2021-12-01,3\n"
NAMES = {"subject": "id", "time": "visit", "values": "cd4"}
FRAME = pd.DataFrame(
    {
        "id": [1, 1, 2, 30],
        "visit": pd.to_datetime(["2020-01-15", "2020-03-04", "2020-02-20", "2021-12-01"]),
        "cd4": [1200.5, np.nan, -7.25, 3],
    }
)
EXPECTED = soapxr.from_dataframe(FRAME, **NAMES)


def dated(form):
    return FRAME.to_csv(index=False, date_format=form)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="visits.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return soapxr.read_table(tmp_path / name, **NAMES | options)

    return write_and_read


SPELLINGS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "code page title": f"R\xe9sultats \u2013 \xb5l\n{CLEAN}".encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "grouped, decimal comma": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "grouped": CLEAN.replace("1200.5", '"1,200.5"'),
    "grouped by spaces": CLEAN.replace("1200", "1\xa0200"),
    "minus sign": CLEAN.replace("-7", "\u22127"),
    "trailing minus": CLEAN.replace("-7.25", "7.25-"),
    "full width": CLEAN.replace("1200.5", "\uff11\uff12\uff10\uff10\uff0e\uff15"),
    "ids saved as floats": FRAME.astype({"id": float}).to_csv(index=False),
    "exponent": CLEAN.replace("1200.5", "1.2005E+03"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title rows": f'Study export\n"Site: A, B",,\n\n{CLEAN}',
    "empty rows": "\n" + CLEAN.replace("\n2,", "\n\n,,\n  \n2,") + ",,\n\n",
    "header case": CLEAN.replace("id,visit,cd4", " ID , Visit,CD4 "),
    "spaces": CLEAN.replace(",", " , "),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in rows": CLEAN.replace("\n", ",\n").replace("cd4,", "cd4"),
    "notes": FRAME.assign(note='two\nlines, "quoted"').to_csv(),
    **{
        f"missing {m}": CLEAN.replace("04,", f"04,{m}")
        for m in ("NA", "N/A", "NaN", "null", ".", "#N/A", "-")
    },
    **{
        form: dated(form)
        for form in [
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%Y/%m/%d",
            "%d%b%Y",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%d %B %Y",
            "%Y-%m-%dT%H:%M:%S",
            "%m/%d/%Y %I:%M %p",
            "%d%b%Y:%H:%M:%S",
        ]
    },
    **{
        f"joined {name}": (first + CLEAN.replace("\n2,", f"\n{second}id,visit,cd4\n2,")).encode(
            page
        )
        for name, first, second, page in [
            ("plainly", "", "", "utf-8"),
            ("with marks", "\ufeff", "\ufeff", "utf-8"),
            ("in utf-16", "", "\ufeff", "utf-16"),
            ("with titles", "Export of 1 May\n\n", "Export of 2 June\n\n", "utf-8"),
            ("with padded titles", "Export,,\n", "Export,,\n", "utf-8"),
            ("with one title", "Export\n", "", "utf-8"),
        ]
    },
    "many columns": CLEAN.replace("\n", ",x" * 1500 + "\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_clean_cohort(read, spelling):
    assert read(SPELLINGS[spelling]).identical(EXPECTED)


def write_xls(path):
    sheet = (book := xlwt.Workbook()).add_sheet("visits")
    for row, cells in enumerate([FRAME.columns, *FRAME.itertuples(index=False)]):
        for column, cell in enumerate(cells):
            if cell == cell:
                sheet.write(
                    row,
                    column,
                    cell,
                    xlwt.easyxf(num_format_str="yyyy-mm-dd" if column == 1 else "0.00"),
                )
    book.save(path)


def write_zip(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("visits.csv", CLEAN)


WRITERS = {
    "parquet": FRAME.to_parquet,
    "xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1, index=False),
    "xls": write_xls,
    "zip": write_zip,
    "dta": lambda path: FRAME.to_stata(path, convert_dates={"visit": "td"}),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_clean_cohort_and_refuses_half_a_file(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"visits.{suffix}")
    assert_same_cohort(soapxr.read_table(path, **NAMES), EXPECTED)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(soapxr.SoapError):
        soapxr.read_table(path, **NAMES)


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7"],
        ["NA", "null"],
        [1234567890123456789, 1234567890123456788],
        ["9999999999999999999", "1"],
        ["1.0", "1.00"],
        ["=1+1", "a b"],
    ],
)
def test_ids_stay_what_they_are(read, ids):
    ds = read("id,visit,cd4\n" + "".join(f"{name},0,{k}\n" for k, name in enumerate(ids)))
    assert ds.soap.to_dataframe().set_index("subject")["cd4"].to_dict() == {ids[0]: 0, ids[1]: 1}


def test_long_ids_survive_a_missing_one_and_rounded_ones_are_refused(read, tmp_path):
    table = pd.DataFrame({"id": pd.array([2**62 + 1, 2**62, None]), "visit": 0, "cd4": 1.0})
    table.to_parquet(tmp_path / "t.parquet")
    assert list(
        soapxr.read_table(tmp_path / "t.parquet", **NAMES, on_invalid="drop")["subject"]
    ) == [2**62, 2**62 + 1]
    with refused("too large to be exact"):
        soapxr.from_dataframe(table.astype(float), **NAMES)
    with refused("rounded the id"):
        read("id,visit,cd4\n1.23457E+18,0,1\n")


def test_code_pages(read):
    text = "id,visit,cd4\nM\xfcller,0,1\n"
    with warns("read as cp1252"):
        assert read(text.encode("cp1252"))["subject"].item() == "M\xfcller"
    name = "\u0433\u0435\u043c\u043e\u0433\u043b\u043e\u0431\u0438\u043d"
    assert read(f"id,visit,{name}\n1,0,5\n".encode("cp1251"), values=name)[name].item() == 5
    assert read(text.encode("cp850"), encoding="cp850")["subject"].item() == "M\xfcller"


@pytest.mark.filterwarnings("ignore:.*was read as")
@pytest.mark.parametrize(
    ("name", "page", "readable"),
    [
        ("H\xe9l\xe8ne Mu\xf1oz S\xf8ren", "cp1252", True),
        ("\xb5g/l 37\xb0C mm\xb3", "cp1252", True),
        ("\u0141\xf3d\u017a", "cp1250", True),
        ("Dvo\u0159\xe1k Ku\u010dera", "cp1250", False),
        ("Micha\u0142", "cp1250", False),
        ("Y\u0131ld\u0131z", "cp1254", False),
        ("M\xfcller", "cp850", False),
        ("M\xfcller", "mac_roman", False),
        ("\u0418\u0432\u0430\u043d", "cp1251", False),
        ("\u5c71\u7530", "cp932", False),
        ("\u738b\u4f1f", "gbk", False),
    ],
)
def test_legacy_text_is_read_right_or_refused(read, name, page, readable):
    content, message = f"id,visit,cd4\n{name},0,1\n".encode(page), ""
    try:
        assert read(content)["subject"].item() == name
    except soapxr.SoapError as error:
        message = str(error)
    assert not message or (not readable and "Pass encoding" in message)
    assert read(content, encoding=page)["subject"].item() == name


def test_utf_8_outranks_a_code_page_and_may_be_joined_to_one(read):
    rows = "id,visit,cd4\nM\xfcller,0,1\n"
    assert read(rows, encoding="cp1252")["subject"].item() == "M\xfcller"
    with warns("read as cp1252"):
        assert read(rows.encode() + rows.encode("cp1252"))["subject"].item() == "M\xfcller"


def test_a_numeric_covariate_with_a_stray_word_warns(read):
    with warns("holds numbers, but also '>89' in row 4"):
        read("id,visit,cd4,age\n1,0,1,50\n2,0,1,60\n3,0,1,>89\n", covariates="age")


def test_a_header_far_down_can_be_named(read):
    assert read("note\n" * 150 + CLEAN, header_row=151).identical(EXPECTED)


@pytest.mark.parametrize(
    ("rows", "cause", "option", "expected"),
    [
        (
            "1,03/04/2020,1",
            "'03/04/2020' in row 2.*dayfirst",
            {"dayfirst": True},
            ("2020-04-03", 1),
        ),
        ("1,03/04/2020,1", "ambiguous", {"dayfirst": False}, ("2020-03-04", 1)),
        ("1,23/04/20,1", "two-digit.*date_format", {"date_format": "%d/%m/%y"}, ("2020-04-23", 1)),
        ("1,20200304,1", "look like dates", {"date_format": "%Y%m%d"}, ("2020-03-04", 1)),
        (
            '1,2020-01-01,"1,234"',
            "'1,234' in row 2.*decimal",
            {"decimal": ","},
            ("2020-01-01", 1.234),
        ),
        ('1,2020-01-01,"1,234"', "ambiguous", {"decimal": "."}, ("2020-01-01", 1234)),
        ("1,2020-01-01,ND", "'ND'", {"missing": ["ND"]}, ("2020-01-01", np.nan)),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, rows, cause, option, expected):
    with refused(cause):
        read(f"id,visit,cd4\n{rows}\n")
    ds = read(f"id,visit,cd4\n{rows}\n", **option)
    np.testing.assert_equal(
        (ds["time"].values[0], ds["cd4"].item()), (np.datetime64(expected[0]), expected[1])
    )


def test_conventions_are_settled_by_the_whole_file(read):
    filler = "1,01/02/2020,1," + "x" * 2000 + "\n"
    ds = read("id,visit,cd4,note\n" + filler * 9000 + "2,25/02/2020,1,\n")
    assert ds["time"].values[0] == np.datetime64("2020-02-01")


def test_unreadable_values_are_refused_or_counted(read):
    text = "id,visit,cd4\n1,0,5\n\n1,1,<0.5\n2,0,haemolysed\n,3,4\n2,,4\n2,soon,4\n2,9,inf\n"
    with refused("column 'cd4': 3, the first being '<0.5' in row 4.*on_invalid"):
        read(text)
    counts = {
        name: n
        for name, n in read(text, on_invalid="drop").attrs.items()
        if name.startswith("rows")
    }
    assert counts == {
        "rows_read": 7,
        "rows_kept": 1,
        "rows_dropped_invalid_value": 3,
        "rows_dropped_invalid_time": 1,
        "rows_dropped_missing_subject": 1,
        "rows_dropped_missing_time": 1,
    }
    both = read("id,visit,cd4,hb\n1,0,<5,7\n", values=["cd4", "hb"], on_invalid="drop")
    assert (both["hb"].item(), both.attrs["cells_blanked_invalid"]) == (7, 1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("id,visit,cd4\n", "empty"),
        ("id,visit,cd4\n1,2,3\nTotal,2,3\n", "row 3, is a 'Total' row"),
        ("id,visit,cd8\n1,0,1\n", "no column 'cd4'.*'cd8'"),
        ("id,visit,cd4,cd4\n1,0,1,2\n", "2 columns named 'cd4'"),
        ("id,visit,cd4\n1,0,1\n1,1,2,5\n", "row 3, has 4 fields"),
        ("id,visit,cd4\n1,0,1,5\n1,1,2,5\n", "row 2, has 4 fields"),
        ("id,visit,cd4\n1,0,1,\n1,1,2,5\n", "row 3, has a value past"),
        ('id,visit,cd4,note\n1,0,1,"open\n1,1,2,x\n', "quote that does not close"),
        ('id,visit,cd4\n1,0,"1,5"\n1,1,2.5\n', "mixes decimal"),
        ("id,visit,cd4\n1,13/01/2020,1\n1,01/13/2020,2\n", "has both"),
        (
            "id,visit,cd4\n1,2020-02-30,1\n1,2020-13-01,1\n1,9999-12-31,1\n",
            "times in column 'visit': 3",
        ),
        ("id,visit,cd4\n1,0,1\nid,cd4,visit\n2,5,0\n", "row 3, is a second header"),
        ("Title\nid,visit,cd4\n1,0,1\n1,2\nid,visit,cd4\n2,5,0\n", "row 4, has 2 fields"),
        ("id,visit,cd4\n1,0,1\n \n1,1,x\n", "'x' in row 4"),
        ("note\n" * 150 + CLEAN, "first 100 rows.*header_row"),
        (b"SQLite format 3\x00", "SQLite database"),
        (b"\x00\x01\x02\xff" * 50, "not text|no column"),
    ],
)
def test_broken_files(read, content, cause):
    with refused(cause):
        read(content)


def test_limits(read, tmp_path, monkeypatch):
    for content in ("x" * 2**25, "id,visit,cd4\n1,0," + "9" * 2**25):
        with refused("line over the limit of 16 MiB"):
            read(content)
    with refused("more than 100,000 columns"):
        read("id,visit,cd4" + ",x" * 100_000)
    FRAME.to_excel(tmp_path / "t.xlsx")
    monkeypatch.setattr(workbook, "LARGEST_WORKBOOK", 10_000)
    with refused("expands to"):
        soapxr.read_table(tmp_path / "t.xlsx", **NAMES)


def test_workbook_sheets_and_formulas(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["About this export"])
    for name, value in (("first", 1.234), ("second", "=1+1")):
        for row in (["id", "visit", "cd4"], ["007", 0, value]):
            (book[name] if name in book else book.create_sheet(name)).append(row)
    book.save(path)
    with refused("sheets 'first', 'second'. Pass sheet"):
        soapxr.read_table(path, **NAMES)
    ds = soapxr.read_table(path, **NAMES, sheet="first")
    assert (ds["subject"].item(), ds["cd4"].item()) == ("007", 1.234)
    with refused("'=1\\+1' in row 2"):
        soapxr.read_table(path, **NAMES, sheet="second")


def test_a_missing_extra_gives_the_install_line(tmp_path, monkeypatch):
    FRAME.to_excel(tmp_path / "t.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with refused(r'pip install "soapxr\[excel\]"'):
        soapxr.read_table(tmp_path / "t.xlsx", **NAMES)


def test_mistakes_in_a_frame():
    for table, cause in [
        (FRAME.assign(cd4=np.inf), "infinite"),
        (FRAME.assign(id=[1, None, 2, 3]), "missing subject id"),
        (FRAME.assign(visit=[1, np.nan, 2, 3]), "missing time"),
        (FRAME[:0], "empty"),
    ]:
        with refused(cause):
            soapxr.from_dataframe(table, **NAMES)
    with refused("Unknown options: 'tz'"):
        soapxr.from_dataframe(FRAME, **NAMES, tz="UTC")
