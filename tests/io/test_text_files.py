"""Delimited text, as spreadsheets, databases and statistics packages save it."""

import bz2
import gzip
import io
import lzma
import unicodedata
import zipfile

import pyarrow as pa
import pytest
from saved_files import read, saved

from sqlgcomp.errors import DataError, StudyError
from sqlgcomp.io.sources.delimited import TextFile

CLEAN = "id,age,site\n1,43.5,Genève\n2,,L’Isle\n3,60,St Gallen\n"
HEADER, BODY = CLEAN.split("\n", 1)
VALUES = {"id": ["1", "2", "3"], "age": [43.5, None, 60], "site": ["Genève", "L’Isle", "St Gallen"]}


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", content)
    return buffer.getvalue()


COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": zipped,
}
REGULAR = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "byte order mark": "\ufeff" + CLEAN,
    "mark and quotes": '\ufeff"id"' + CLEAN[2:],
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "capitals and spaces": " ID , Age,SITE\u00a0\n" + BODY,
    "titles": "Visits by id, 2020\n\n,,\nid,4711\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "separator ends each line": CLEAN.replace("\n", ",\n"),
    "separator ends each row": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "write.csv": '"","id","age","site"\n"1",1,43.5,"Genève"\n"2",2,NA,"L’Isle"\n'
    '"3",3,60,"St Gallen"\n',
    "write.table": '"id" "age" "site"\n"7" 1 43.5 "Genève"\n"8" 2 NA "L’Isle"\n'
    '"9" 3 60 "St Gallen"\n',
    **{name: compress(CLEAN.encode()) for name, compress in COMPRESSORS.items()},
}
IRREGULAR = {
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "empty rows": CLEAN.replace("\n2", "\n,,\n  \n\n2") + ",,\n,,\n",
    "padded values": 'id,age,site\n 1 ,\t43.5 ,   "Genève"\n2, . , L’Isle \n3,60,St Gallen\0\n',
    "aligned": 'id   age  site\n 1  43.5  Genève\n 2     .  L’Isle\n 3    60  "St Gallen" \n',
    "separator ends the header": HEADER + ",,\n" + BODY,
}


@pytest.mark.parametrize("name", [*REGULAR, *IRREGULAR])
def test_ordinary_mess_reads_as_the_clean_file(tmp_path, name):
    found = read(saved(tmp_path, (REGULAR | IRREGULAR)[name]), "age", "site")
    assert found.columns == VALUES
    assert not found.warnings


@pytest.mark.parametrize("name", REGULAR)
def test_a_regular_file_is_never_parsed_row_by_row(tmp_path, monkeypatch, name):
    monkeypatch.delattr(TextFile, "batches")
    assert read(saved(tmp_path, REGULAR[name]), "age")["age"] == VALUES["age"]


def test_an_irregular_file_is_read_in_batches(tmp_path):
    file = saved(tmp_path, IRREGULAR["empty rows"])
    assert read(file, "age", "site", batch_values=3).columns == VALUES


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        (CLEAN + "Total,103.5,\n", "1 row of headings, totals or notes, at 5."),
        (CLEAN + ",Summe,2\n", "at 5."),
        (CLEAN + "\n(3 rows affected)\n", "at 6."),
        (CLEAN + ",,\nSource: the registry,,\n* provisional,,\n", "at 6, 7."),
        (HEADER + "\n,years,\n" + BODY, "at 2."),
        (HEADER + "\n--,---,----\n" + BODY, "at 2."),
        (CLEAN.replace("\n3", f"\n{HEADER}\n3"), "at 4."),
    ],
)
def test_rows_that_are_not_data_are_left_out_and_counted(tmp_path, content, rows):
    found = read(saved(tmp_path, content), "age", "site")
    assert found.columns == VALUES
    assert found.warned(rows)


@pytest.mark.parametrize(
    ("rows", "ids"),
    [
        ("Total,1,a\n4,2,b\n", ["Total", "4"]),
        ("P4,,\n", ["P4"]),
        (",50,Bern\n", [None]),
        ("Ann Lee,50,Bern\n", ["Ann Lee"]),
    ],
)
def test_a_row_that_may_be_a_person_is_kept(tmp_path, rows, ids):
    assert read(saved(tmp_path, CLEAN + rows), "age")["id"][3:] == ids


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("4,71,Secret,x\n", "line 5 has 4 fields, where the table has 3"),
        ("4,71\n5,1,Secret\n", "line 5 has 2 fields"),
        ("471", "may be cut short"),
        ('4,71,"Secret\n5,1,a\n', "quoted value on line 5 is not closed"),
    ],
)
def test_a_broken_line_is_named_and_not_quoted(tmp_path, rows, message):
    with pytest.raises(DataError, match=message) as error:
        read(saved(tmp_path, CLEAN + rows), "age")
    said = str(error.value).replace(str(tmp_path), "")
    assert "Secret" not in said and "71" not in said


def test_a_file_without_a_header_is_not_quoted(tmp_path):
    with pytest.raises(DataError, match="Add a header row") as error:
        read(saved(tmp_path, BODY))
    assert "Genève" not in str(error.value)


def test_a_misspelled_id_gets_a_suggestion(tmp_path):
    with pytest.raises(DataError, match="Did you mean `pid`"):
        read(saved(tmp_path, "A title\np" + CLEAN))


def test_unquoted_decimal_commas_are_not_taken_for_row_names(tmp_path):
    with pytest.raises(DataError, match="line 2 has 4 fields"):
        read(saved(tmp_path, "id,age,y\n1,43,5,0\n2,50,1,1\n"), "age")


def test_unquoted_row_names_are_announced(tmp_path):
    found = read(saved(tmp_path, "id\tage\n1\t7\t43\n2\t8\t50\n"), "age")
    assert found.columns == {"id": ["7", "8"], "age": [43, 50]}
    assert found.warned("row names")


def test_quotes_inside_text(tmp_path):
    assert read(saved(tmp_path, 'id,x\n1,"a ""b"",\nc"\n'), "x")["x"] == ['a "b",\nc']
    assert read(saved(tmp_path, '"id" "x"\n"1" 1 "a \\"b\\" c"\n'), "x")["x"] == ['a "b" c']


def test_windows_1252_is_recognised_even_far_down(tmp_path):
    rows = "".join(f"{i},1,Bern\n" for i in range(4, 8000))
    found = read(saved(tmp_path, f"{HEADER}\n{rows}{BODY}".encode("cp1252")), "site")
    assert found["site"][-3:] == VALUES["site"] and len(found["site"]) == 7999
    assert found.warned("Windows-1252")


def test_another_encoding_must_be_named(tmp_path):
    file = saved(tmp_path, "id,город\n1,Москва\n".encode("cp1251"))
    with pytest.raises(DataError, match="Set `encoding`"):
        read(file, "город")
    assert read(file, "город", encoding="windows-1251")["город"] == ["Москва"]
    with pytest.raises(StudyError, match="no text encoding"):
        read(file, encoding="base64")


@pytest.mark.parametrize("name", COMPRESSORS)
def test_an_archive_cut_short_is_refused(tmp_path, name):
    whole = COMPRESSORS[name]("".join([CLEAN, *(f"{i},1,a\n" for i in range(50_000))]).encode())
    with pytest.raises(DataError, match="cut short"):
        read(saved(tmp_path, whole[:-30]), "age")


def test_names_stay_names(tmp_path):
    header = 'id,"a ""b""",年齢,x\'); DROP TABLE t; --,{0} $x,y,Y'
    names = ['a "b"', "年齢", "x'); DROP TABLE t; --", "{0} $x", "y", "Y"]
    found = read(saved(tmp_path, header + "\n1,1,2,3,4,5,6\n", "it's [a] $b/t=9/*.csv"), *names)
    assert [found[name] for name in names] == [[1], [2], [3], [4], [5], [6]]


def test_a_repeated_name_matters_only_if_it_is_used(tmp_path):
    file = saved(tmp_path, "id,x,age,x\n1,2,3,4\n")
    assert read(file, "age")["age"] == [3]
    with pytest.raises(DataError, match="2 columns named `x`"):
        read(file, "x")


def test_files_of_a_glob_are_matched_by_name(tmp_path):
    saved(tmp_path, "id,age\n1,40\n", "a.csv")
    saved(tmp_path, "id,age\n2,50\n", "b.csv")
    saved(tmp_path, b"\0\5\x16\7", "._b.csv")
    assert read(tmp_path / "*.csv", "age").columns == {"id": ["1", "2"], "age": [40, 50]}
    saved(tmp_path, "AGE;ID\n60;3\n", "c.csv")
    assert read(tmp_path / "*.csv", "age")["age"] == [40, 50, 60]
    saved(tmp_path, "id,years\n4,70\n", "d.csv")
    with pytest.raises(DataError, match=r"d\.csv: it needs one column `age`"):
        read(tmp_path / "*.csv", "age")


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "is empty"), ("\n\n", "holds no table"), (b"\x89PNG\0\0\1", "not in a format")],
)
def test_what_is_not_a_table_is_refused(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(saved(tmp_path, content))


def test_a_name_says_nothing_of_compression(tmp_path):
    assert read(saved(tmp_path, CLEAN, "data.csv.gz"), "age", "site").columns == VALUES


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_every_separator_in_every_encoding_with_another_inside_a_name(
    tmp_path, encoding, separator
):
    name = "a;b" if separator == "," else "weight, kg"
    rows = [["id", name, "site"], ["1", "70", "Zürich"], ["2", "80", "µ"]]
    file = saved(tmp_path, "".join(separator.join(x) + "\n" for x in rows).encode(encoding))
    assert read(file, name, "site").columns == {
        "id": ["1", "2"],
        name: [70, 80],
        "site": ["Zürich", "µ"],
    }


@pytest.mark.parametrize("order", [("utf-8", "cp1252"), ("cp1252", "utf-8")])
@pytest.mark.parametrize("between", [0, 20_000])
def test_two_encodings_in_one_file_never_make_two_categories(tmp_path, order, between):
    first, last = ("1,2,Genève\n".encode(encoding) for encoding in order)
    content = f"{HEADER}\n".encode() + first + b"1,2,Bern\n" * between + last
    found = read(saved(tmp_path, content), "site")
    assert found["site"][0] == found["site"][-1] == "Genève"
    assert found.warned("Windows-1252")


@pytest.mark.parametrize(
    "header",
    [
        "id\tx\tWeight, kg\tSBP, mmHg, sitting",
        "x;id;Age, y;Race (white, black, asian, other)",
        "id,x,sex (1=m|2=f|3=o|9=u),y;;;;",
        'id\tx\ty\tAnswer ("yes","no","maybe")',
    ],
)
def test_marks_inside_names_do_not_choose_the_separator(tmp_path, header):
    row = header[1 if header[0] == "x" else 2].join("1123")
    assert read(saved(tmp_path, f"{header}\n{row}\n"), "x").columns == {"id": ["1"], "x": [1]}
