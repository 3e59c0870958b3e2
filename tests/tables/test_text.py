import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pplsbo_ppl as pb
from pplsbo_ppl.tables import layout, source
from tests.tables.support import CLEAN, HEAD, ROWS, add, new_study, read

BODY = CLEAN.removeprefix(HEAD)
SEMICOLONS = CLEAN.replace(",", ";")
GERMAN = SEMICOLONS.replace(".", ",")
PADDED = """\
flange_width  ribs  alloy       mass    sag
20.5          3     6061        1234.5  -0.25
1500.25       -2    mild steel  2       1.5e-7
70            8     Stähl
"""


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


def quoted(line, separator=","):
    return separator.join(f'"{cell}"' for cell in line.split(","))


SAME = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas in quotes": each_line(lambda line: quoted(line).replace(".", ",")),
    "thousands points": GERMAN.replace("1234", "1.234").replace("1500", "1.500"),
    "thousands commas": SEMICOLONS.replace("1234", "1,234").replace("1500", "1,500"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "separator line": "sep=:\n" + CLEAN.replace(",", ":"),
    "spaces after separators": each_line(lambda line: quoted(line, ", ")),
    "rows as one cell": each_line(lambda line: f'"{line}"'),
    "labels with a hash": "run," + HEAD + each_line(lambda line: f"#{len(line)},{line}", BODY),
    "trailing separators": each_line(lambda line: line + ","),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "Mac line ends": CLEAN.replace("\n", "\r").rstrip(),
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "big-endian UTF-32": ("\ufeff" + CLEAN).encode("utf-32-be"),
    "an end-of-file mark": (CLEAN + "\x1a").encode("cp1252"),
    "padded with zeros": CLEAN.encode() + bytes(512),
    "colours": f"\x1b[1m{HEAD}\x1b[0m{BODY}".encode(),
    "the first accent far down": (HEAD + f"#{'-' * 300_000}\n" + BODY).encode("cp1252"),
    "decomposed accents": CLEAN.replace("ä", "a\u0308"),
    "upper case": CLEAN.upper(),
    "names as words": "Flange Width ,Ribs,Alloy,Mass,Sag\n" + BODY,
    "units in the header": '"flange_width, mm",ribs [-],alloy,Mass (kg),sag_mm\n' + BODY,
    "a row of units": HEAD + "mm,-,,kg,1/s\n" + BODY,
    "a row of groups": "Inputs,,,Outputs,\n" + CLEAN,
    "titles": '"Brackets 12, mass and sag\nDate,2024-01-02\n\n' + CLEAN,
    "comments": f'# flange_width, "ribs\n{CLEAN}# done, at last\n#######\n',
    "a marked header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "extra columns": "run,mass (old)," + HEAD + each_line(lambda line: '1_0,"a\nb",' + line, BODY),
    "a short remark column": CLEAN.replace("sag", "sag,notes").replace("25\n", "25,good\n"),
    "markdown": "```\n" + each_line(lambda line: f"| {line.replace(',', ' | ')} |") + "|---|---|",
    "typography": CLEAN.replace("-0.25", "−０.25").replace("e-7", "D-07").replace(",3,", ",3.0,"),
    **{
        f"failed as {word}": CLEAN.replace(",,", f",{word},{word}")
        for word in ("NaN", "n/a", "FAILED", "#DIV/0!", "#N/A", "-nan(ind)", "-inf", "*****", "-")
    },
    "padded": PADDED,
    "padded with no-break spaces": PADDED.replace(" ", "\xa0"),
    "padded, with a marker": "#" + each_line(lambda line: " " + line, PADDED)[1:],
    "padded, with a rule": PADDED.replace("sag\n", "sag\n------------  ----  -----\n"),
    "padded, with a remark": PADDED.replace("-0.25", "-0.25  # baseline"),
    "padded, with an index": "".join(
        f"{n or ' '}  {line}\n" for n, line in enumerate(PADDED.splitlines())
    ),
    "single spaces": "% flange_width [mm] ribs alloy mass sag\n"
    + BODY.replace(",,", ",nan,nan").replace("mild steel", '"mild steel"').replace(",", " "),
}


@pytest.mark.parametrize("habit", SAME)
def test_each_habit_gives_the_clean_study(habit):
    assert read(SAME[habit]) == (ROWS, "")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (CLEAN + BODY, "row 5 and 2 more: skipped, as the same"),
        ("\ufeff" + CLEAN + "\ufeff" + CLEAN, "row 6 and 2 more: skipped, as the same"),
        (CLEAN + "Total,9,,1236.5,1\n", r"row 5 \(a summary"),
        (CLEAN + "# 30,1,6061,5,1\n", r"row 5 \(commented out"),
        (CLEAN + "Exported on 2 May\n", r"row 5 \(text"),
        ("1,2,3,4,5\n" + CLEAN, r"row 1 \(above"),
        (CLEAN.replace(",,", ""), "row 4: the outputs are missing"),
    ],
)
def test_what_might_be_missed_is_noted(text, note):
    rows, notes = read(text)
    assert rows == ROWS
    assert re.search(note, notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEAD, "no rows of data"),
        *[
            (text, "has no header: .* with 'flange_width', 'ribs'")
            for text in (
                "1,2\n3,4\n",
                "3.5e-01,2.5e+00\n1.5e-01,4.0e+00\n",
                BODY,
                "Brackets\n" + BODY,
                GERMAN.partition("\n")[2],
                PADDED.partition("\n")[2],
                "steel,thin,1.5\ngrey iron,thick,2.5\n",
            )
        ],
        ("a,b\n1,2\n", "no column 'flange_width'"),
        (CLEAN.replace("mass", "mas"), "row 1: there is no column 'mass'. Did you mean 'mas'"),
        ("flange_width,20\nribs,3\nalloy,6061\nmass,1\nsag,1\n", "transpose"),
        (CLEAN.replace("sag", "sag (min),sag (max)"), "columns 5 .* and 6 .* could each be 'sag'"),
        (CLEAN.replace("1234.5", "about 5"), "row 2, column 'mass': 'about 5' is not a number"),
        *[
            (CLEAN.replace("1500.25", cell), f"row 3, column 'flange_width': '{re.escape(cell)}' ")
            for cell in ("1_0", "12 mm", "10²", "(25)", "25-", "50%", "1.2.3", "inf", "#REF!")
        ],
        (CLEAN.replace("20.5", ""), "row 2, column 'flange_width': the design's value is missing"),
        (CLEAN.replace("mild", "mold"), "row 3, column 'alloy': .* Did you mean 'mild steel'"),
        (CLEAN.replace("20.5", "20,5"), "row 2 has 6 cells, but row 1 names 5"),
        (CLEAN.replace(",1234.5", ""), "row 2 has 4 cells"),
        (CLEAN + "30;1;6061;5;1\n", "row 5"),
        (CLEAN.replace("1234.5", '"1,234"'), "row 2, column 'mass': '1,234' could be 1234 or 1.2"),
        (GERMAN.replace("1234,5", "1.234"), "'1.234' could be 1.234 or 1234"),
        (GERMAN.replace("20,5", "20.5"), "row 3, .* both decimal commas and decimal points"),
        (PADDED.replace("3     6061", "      6061"), "row 2, column 'ribs'"),
        (CLEAN.replace("1234.5", "1 2").replace("ä", "ä\n"), "row 5 has 3 cells|row 2, column"),
        (b"\xd0\xcf\x11\xe0\xa1", r"old \.xls workbook"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_a_fault_is_located_and_nothing_is_stored(text, message):
    study = new_study()
    with pytest.raises(ValueError, match=message):
        add(study, text)
    assert study.trials == []


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ('30,1,6061,2,1,"\n31,1,6061,2,1,"\n', "row 2: a quote opens a cell"),
        ("30,1,6061,2,5,1\n31,1,6061,2,1,ok\n", "row 2: a number stands in the last column"),
    ],
)
def test_a_slip_that_leaves_the_table_well_formed_is_noted(rows, note):
    assert note in read(HEAD.replace("sag", "sag,notes") + rows)[1]


def test_the_decimal_mark_can_be_given():
    text = HEAD + '"1,234",3,6061,1.500,1\n'
    assert read(text, decimal=",")[0] == [[1.234, 3, "6061", 1500, 1]]
    assert read(text, decimal=".")[0] == [[1234, 3, "6061", 1.5, 1]]
    with pytest.raises(ValueError, match="row 2, column 'flange_width'"):
        read(CLEAN, decimal=",")


def test_three_decimals_between_semicolons():
    head = HEAD.replace(",", ";")
    assert read(head + "21,234;3;6061;1,500;1\n") == ([[21.234, 3, "6061", 1.5, 1]], "")
    assert "taken for a decimal point" in read(head + "21.234;3;6061;1;1\n")[1]


def test_a_choice_or_a_name_may_start_like_a_comment():
    assert read("alloy,ribs,flange_width,mass,sag\n#4,1,30,2,3\n")[0] == [[30, 1, "#4", 2, 3]]
    study = new_study(pb.Problem({"%carbon": (0, 1)}, "cost"))
    assert add(study, "%carbon,cost\n0.5,2\n")[0][0].params == {"%carbon": 0.5}


def test_names_that_differ_only_in_case_are_kept_apart():
    study = new_study(pb.Problem({"t": (0, 9), "T": (0, 9)}, "q"))
    assert add(study, "T [K],t [s],Q\n1,2,3\n")[0][0].params == {"t": 2, "T": 1}


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("ширина", "cp1251"),
        ("板厚", "shift_jis"),
        ("grubość", "cp1250"),
        ("σ", "cp1253"),
        ("kalınlık", "cp1254"),
        ("厚度", "gb18030"),
        ("厚度", "cp950"),
        ("두께", "cp949"),
        ("Höhe", "cp850"),
    ],
)
def test_another_code_page_is_asked_for_and_then_read(name, encoding):
    study = new_study(pb.Problem({name: (0, 9)}, "q"))
    data = f"{name};q\n1,5;3\n".encode(encoding)
    with pytest.raises(ValueError, match="Name its encoding"):
        add(study, data)
    assert add(study, data, encoding=encoding)[0][0].params == {name: 1.5}


def test_a_choice_in_another_code_page_asks_for_it():
    study = new_study(pb.Problem({"part": pb.Categorical(["板厚", "web"])}, "q"))
    text = "part,q\n" + "".join(f"板厚,{number}\n" for number in range(30))
    with pytest.raises(ValueError, match="Name its encoding"):
        add(study, text.encode("cp932"))
    added = add(study, text.encode("cp932"), encoding="cp932")[0]
    assert [trial.params["part"] for trial in added] == ["板厚"] * 30


def test_columns_can_be_renamed_and_swapped():
    text = "P1 [mm],ribs,alloy,sag,mass\n" + BODY
    assert read(text, rename={"p1": "flange_width", "sag": "mass", "mass": "sag"}) == (ROWS, "")
    with pytest.raises(ValueError, match="no column 'P7'"):
        read(CLEAN, rename={"P7": "mass"})


def test_sizes_are_limited(monkeypatch):
    with pytest.raises(ValueError, match="Too many columns"):
        read("," * 30_000)
    monkeypatch.setattr(layout, "MAX_TRIALS", 2)
    with pytest.raises(ValueError, match="Too many rows"):
        read(CLEAN)
    monkeypatch.setattr(source, "MAX_BYTES", 50)
    with pytest.raises(ValueError, match="Too many bytes"):
        read(CLEAN)


@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.text(',;"\n\t #.-1e\0é', max_size=3))))
def test_a_mangled_file_is_read_or_refused_with_its_place(edits):
    for text in (CLEAN, PADDED):
        for at, insert in edits[:4]:
            text = text[:at] + insert + text[at + 1 :]
        try:
            assert len(read(text)[0]) <= 3
        except ValueError as error:
            assert str(error).startswith("The table")
