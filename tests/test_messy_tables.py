import csv
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import gas_line, random_case, table, two_buses
from hypothesis import example, given, settings
from hypothesis import strategies as st

import coplan
from coplan.case import cells, delimited
from coplan.case.folder import read_folder
from coplan.io.bundled import bundled_cases

CLEAN = {
    "buses": "name,v_min_pu\n1,0.95\n3,0.95\nNA,0.9\n",
    "lines": "name,from_bus,to_bus,x_pu,rating_mva,existing\nسد,1,3,0.125,1500,1\nB,3,NA,0.2,,0\n",
    "loads": "name,bus,p_mw\nD,3,-12.5\nE,NA,1.125\n",
}


def read(folder, encoding="utf-8", **files):
    for name, content in files.items():
        (folder / f"{name}.csv").write_bytes(content.encode(encoding))
    return read_folder(folder)


def in_header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


def in_digits(digits):
    return lambda text: text.translate(str.maketrans("0123456789.", digits + "٫"))


def quoted_decimal_commas(text):
    out = io.StringIO()
    csv.writer(out).writerows([cell.replace(".", ",") for cell in row] for row in csv.reader(io.StringIO(text)))
    return out.getvalue()


FORMS = {
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "semicolons with points": lambda text: text.replace(",", ";"),
    "quoted decimal commas": lambda text: quoted_decimal_commas(text.replace("1.125", "1.1250")),
    "declared separator": lambda text: "sep=;\n" + text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "CRCRLF": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "capitals": in_header(str.upper),
    "spaced headers": in_header(lambda header: header.replace("_", " ").title().replace("Pu", "(p.u.)")),
    "padding": lambda text: text.replace(",", " ,\xa0"),
    "title": lambda text: "Network, winter 2030\n\n" + text,
    "empty rows": lambda text: "\n" + text.replace("\n", "\n,,\n\n"),
    "empty columns": lambda text: re.sub("(?m)^(.+)$", r",\1,,", text),
    "yes and no": lambda text: text.replace(",1\n", ",Yes\n").replace(",0\n", ",FALSE\n"),
    "Persian yes and no": lambda text: text.replace(",1\n", ",بله\n").replace(",0\n", ",خير\n"),
    "3.0 for 3": lambda text: text.replace(",3,", ",3.0,"),
    "3.00 for 3": lambda text: text.replace(",3,", ",3.00,"),
    "Persian digits": in_digits("۰۱۲۳۴۵۶۷۸۹"),
    "Arabic digits": in_digits("٠١٢٣٤٥٦٧٨٩"),
    "full-width digits": lambda text: text.replace("-12.5", "－１２．５"),
    "spaced thousands": lambda text: text.replace("1500", "1\u202f500"),
}


@pytest.fixture
def clean(tmp_path):
    return read(tmp_path, **CLEAN)


def test_the_clean_tables_mean_what_they_say(clean):
    assert clean.loads.bus.tolist() == ["3", "NA"]
    assert clean.loads.p_mw.tolist() == [-12.5, 1.125]
    assert clean.lines.existing.to_dict() == {"سد": 1, "B": 0}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(form, clean, tmp_path):
    assert read(tmp_path, **{name: FORMS[form](text) for name, text in CLEAN.items()}) == clean


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(encoding, clean, tmp_path):
    assert read(tmp_path, encoding, **CLEAN) == clean


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1256", ["قم", "ري"]),
        ("cp1256", ["Bus قم", "Gري2", "b"]),
        ("cp1256", ["پست تهران", "گرگان", "چابهار"]),
        ("cp1256", ["ب1", "ج2"]),
        ("cp1252", ["Zürich", "Größe", "Århus"]),
        ("cp1252", ["São João", "Conceição", "ESTAÇÃO"]),
        ("cp1252", ["Liège à Évry", "Nº 5 – €"]),
    ],
)
def test_windows_code_pages(encoding, names, tmp_path):
    with pytest.warns(coplan.CoplanWarning, match=encoding):
        case = read(tmp_path, encoding, buses="\n".join(["name", *names]), loads=f"name,bus,p_mw\nD,{names[1]},5")
    assert case.buses.index.tolist() == names
    assert case.loads.bus["D"] == names[1]


def test_one_code_page_holds_for_the_folder(tmp_path):
    with pytest.warns(coplan.CoplanWarning, match="cp1256"):
        case = read(tmp_path, "cp1256", buses="name\nbusب\nتهران", loads="name,bus,p_mw\nD,busب,5")
    assert case.loads.bus["D"] == "busب"


def test_names_match_across_keyboards(tmp_path):
    case = read(
        tmp_path, buses="name\nکیش ۱", loads="name,bus,p_mw\n3,كيش 1,5", scenarios="name,loads:۳\nlow,0.5\nhigh,1"
    )
    assert case.loads.bus["3"] == "کیش ۱"
    assert case.scenarios["loads:3"].tolist() == [0.5, 1]


def test_notes_are_kept_and_change_nothing(clean, tmp_path):
    (tmp_path / "notes.csv").write_text("remember the milk")
    with pytest.warns(coplan.CoplanWarning, match="notes.csv: is not a table"):
        case = read(tmp_path, loads='name,Notes,bus,p_mw\nD,"old, see 1,500",3,-12.5\n# checked\nE,,NA,1.125\n')
    assert case.loads.notes["D"] == "old, see 1,500"
    assert case.replace(loads=case.loads.drop(columns="notes")) == clean


def test_settings_are_found_in_any_letter_case(clean, tmp_path):
    (tmp_path / "Case.TOML").write_text("base_mva = 10")
    assert read_folder(tmp_path) == clean.replace(base_mva=10)


@pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")
@pytest.mark.parametrize(
    ("loads", "message"),
    [
        ('name,bus,p_mw\nD,3,"1,500"', r"row 2, column p_mw: '1,500' is ambiguous.*thousands \(1500\).*\(1.5\)"),
        ("name,bus,p_mw\nD,3,1,500", "row 2: has more cells.*a comma in a name or number"),
        ("name;bus;p_mw\nD;3;1,500", "'1,500' is ambiguous"),
        ("name;bus;p_mw\nD;3;1.500", "'1.500' is ambiguous"),
        ("name;bus;p_mw\nD;3;1.500\nE;3;0,5", "'1.500' is ambiguous"),
        ("Title\r\rname,bus,p_mw\rD,3,5%", "row 4, column p_mw: '5%' is a percentage"),
        ('name,bus,p_mw\n"D,3,5\nE,3,5\n', "row 2: a quotation mark is never closed"),
        ('name,bus,p_mw\n"D,3,5\n"E,3,5\n', "row 2: a quotation mark is never closed"),
        ("name,bus,p_mw\nD\0,3,5\nE,3,50\n", "is not text"),
        ("D,3,5", "has no header row"),
    ],
)
def test_what_cannot_be_read_safely_is_explained(loads, message, tmp_path):
    with pytest.raises(coplan.InputError, match=f"loads.csv.*{message}"):
        read(tmp_path, **{**CLEAN, "loads": loads})


def test_a_file_over_the_limit_is_refused(clean, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "LARGEST_FILE_BYTES", 60)
    with pytest.raises(coplan.InputError, match=r"lines.csv: .* over the limit"):
        read_folder(tmp_path)


def test_saved_names_are_never_formulas(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "'=d"]
    case = coplan.Case(buses=pd.DataFrame({"name": names}))
    case.save(tmp_path)
    assert pd.read_csv(tmp_path / "buses.csv").name.tolist() == ["'" + name for name in names]
    assert read_folder(tmp_path).buses.index.tolist() == names


@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(st.lists(st.text(max_size=8).filter(cells.name), min_size=1, max_size=8, unique_by=cells.name))
@example(['a "b"', '"', "a,b", "a;b", "a\nb", "c\r\nd", "e\rf", "a\tb", "#1", "nan", "007", "1.10", "name", "x\0y"])
def test_any_names_survive_a_folder(tmp_path_factory, names):
    case = coplan.Case(
        buses=pd.DataFrame({"name": names, "note": names}),
        loads=pd.DataFrame({"name": names, "bus": names[::-1], "p_mw": 1 / 3}),
    )
    folder = tmp_path_factory.mktemp("case")
    case.save(folder)
    assert read_folder(folder) == case


@pytest.mark.filterwarnings("ignore::coplan.CoplanWarning")
@pytest.mark.parametrize("seed", range(3))
def test_mutated_files_end_in_a_case_or_a_clear_error(seed, tmp_path):
    pieces = [*(bytes([byte]) for byte in b",;\t\n\r\"'=[]#.-:\0\xff\x81"), b"", b"1e999", b"nan", b"-inf", b"name"]
    rng = np.random.default_rng(seed)
    random_case(seed).replace(scenarios=table("name probability loads:Db", ["s", 1, 0.5])).save(tmp_path)
    files = {path: path.read_bytes() for path in sorted(tmp_path.iterdir())}
    refused = 0
    for path, original in [*files.items()] * 2:
        content = bytearray(original)
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(content) + 1)
            content[start : start + rng.choice([0, 1, 3, 30])] = pieces[rng.integers(len(pieces))]
        path.write_bytes(content)
        try:
            assert isinstance(read_folder(tmp_path), coplan.Case)
        except coplan.InputError as error:
            assert re.search(r"\.(csv|toml)", error.problems[0])
            refused += 1
        path.write_bytes(original)
    assert refused


@pytest.mark.parametrize(
    ("name", "column", "factor", "remedy"),
    [
        ("nodes", "p_max_bar", 1e5, "in Pa"),
        ("nodes", "p_max_bar", 100, "in kPa"),
        ("generators", "efficiency", 100, "percentage"),
        ("heaters", "efficiency", 100, "percentage"),
        ("levels", "factor", 100, "percentage"),
        ("buses", "v_max_pu", 230, "in kV"),
        ("lines", "x_pu", 529, "in ohms"),
        ("levels", "hours", 1 / 365, "one day"),
        ("levels", "hours", 2, "far from a year"),
    ],
)
def test_a_mix_up_of_units_gets_one_warning(name, column, factor, remedy):
    case = random_case(0)
    frame = getattr(case, name)
    frame[column] *= factor
    with pytest.warns(coplan.CoplanWarning, match=rf"{name}, row \d, column {column}: .*{remedy}") as caught:
        case.replace(**{name: frame}).scale_demand(2)
    assert len(caught) == 1


def test_a_warning_points_into_the_file(tmp_path):
    with pytest.warns(coplan.CoplanWarning, match="nodes.csv, row 4, column p_max_bar: 7,000,000"):
        read(tmp_path, nodes="Gas\nname,p_max_bar\na,70\nb,7e6")


def test_an_error_hints_at_the_unit():
    with pytest.raises(coplan.InputError, match=r"fuel_fraction: 3 is out of range.*percentage"):
        gas_line(compressors=table("name from_node to_node fuel_fraction", ["C", "in", "out", 3]))
    with pytest.raises(coplan.InputError, match=r"v_min_pu: 95 is above v_max_pu.*percentage"):
        two_buses(buses=table("name v_min_pu", ["a", 95], ["b", 95]))


def test_real_networks_get_no_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", coplan.CoplanWarning)
        for folder in bundled_cases().values():
            read_folder(folder)
        rows = [[name, "a", "b", x] for name, x in {"K": 0.1, "L": 0.2, "M": 8}.items()]
        two_buses(lines=table("name from_bus to_bus x_pu", *rows))
    assert [str(warning.message) for warning in caught] == []
