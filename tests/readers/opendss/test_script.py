"""The front end, which needs no engine but to compare with."""

import io
import random
import zipfile

import pytest

from gridsettle.readers.network.opendss import is_opendss, policy, script, vocabulary
from gridsettle.readers.network.opendss.syntax import split_line, written
from tests.readers.opendss.models import CIRCUIT, LINE, NAME, Model, engine, refusal


def commands(tmp_path, text):
    """What the engine is given after the circuit."""
    return Model(tmp_path, CIRCUIT + text).commands()[1:]


def test_the_vocabulary_is_the_engines():
    dss = engine(CIRCUIT)
    executive = dss.Executive
    listed = [executive.Command(n + 1).lower() for n in range(executive.NumCommands())]
    assert listed == list(vocabulary.COMMANDS)
    listed = [executive.Option(n + 1).lower() for n in range(executive.NumOptions())]
    assert listed == list(vocabulary.OPTIONS)
    needs = {"regcontrol": "x", "capcontrol": "line.x 1 x"}
    needs |= dict.fromkeys(["swtcontrol", *policy.PROTECTION_CLASSES], "line.x")
    for class_name, properties in vocabulary.PROPERTIES.items():
        dss.Text.Command(f"new {class_name}.x {needs.get(class_name, '')}")
        assert [name.lower() for name in dss.Element.AllPropertyNames()] == list(properties)


def parsed_by(parser, line):
    parser.CmdString(line)
    parameters = []
    while True:
        name = parser.NextParam()
        if not (value := parser.StrValue()):
            return parameters
        parameters.append((name, value))


def test_lines_are_split_as_the_engine_splits_them():
    parser = engine().Parser
    pieces = ["a", "bc", "1.5", " ", " ", "\t", ",", "=", "=", "!", "/", "|", *"\"'()[]{}"]
    chance = random.Random(1)
    for _ in range(20_000):
        line = "".join(chance.choices(pieces, k=chance.randint(1, 12)))
        assert split_line(line)[0] == parsed_by(parser, line), line


def test_a_written_value_is_one_value_to_the_engine():
    parser = engine().Parser
    for value in ["a b", 'say "a"', "a' !b\"", "(1 2 +) // 3", "[a", "a,b", "é"]:
        assert parsed_by(parser, f"x={written(value)} y=1") == [("x", value), ("y", "1")]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("NEW LINE.L1 A, B  Len = 2 ! x=3", ["new line.l1 bus1=a bus2=b length=2"]),
        ("n object=Line.l1 length=2 3 // 4", ["new line.l1 length=2 phases=3"]),
        ("new line.l1\n~ r1=(1 2 /)", ["new line.l1", 'edit line.l1 r1="1 2 /"']),
        ("more pu=1.05", ["edit vsource.source pu=1.05"]),
        ("new line.l1\nLine.L1.len=2 units=m", ["new line.l1", "edit line.l1 length=2 units=m"]),
        ("new line.l1\nnew l2\nl1.x1=2", ["new line.l1", "new line.l2", "edit line.l1 x1=2"]),
        ("new line.l1\nselect vsource.source\npu=1", ["new line.l1", "edit vsource.source pu=1"]),
        ("/* new line.l1\nnew line.l2\n*/\n/* a */\nnew line.l3", ["new line.l3"]),
        ("var @Bus=b @km=2\nnew line.l1 @bus.1 len=@KM", ["new line.l1 bus1=b.1 length=2"]),
        ("var @v=11\nnew xfmrcode.c kvs=[@v, 1]", ['new xfmrcode.c kvs="11, 1"']),
        ("batchedit line.\\D+ normamps=5", ['batchedit "line.\\D+" normamps=5']),
        ("new line.l1\nopen line.l1 term=2 cond=1", ["new line.l1", "open line.l1 2 1"]),
        ("set mode=daily volt=[11 .4] maxiter=9", ['set voltagebases="11 .4"']),
        ("solve mode=snap controlmode=OFF", ["set controlmode=off", "makebuslist"]),
        ("show voltages\nplot profile\nexport losses\nsave circuit\ndump\nfileedit a", []),
        ("new load.h 1 b.1 .23 5 0.9 1 shape", ["new load.h phases=1 bus1=b.1 kv=.23"]),
        ("new monitor.m line.l1\n~ mode=1\nnew loadshape.s mult=(file=absent.csv)", []),
        ("new fault.f bus1=grid enabled=no\nnew isource.i\ndisable isource.*", []),
    ],
)
def test_commands_are_written_out_in_full(tmp_path, text, expected):
    assert commands(tmp_path, text) == expected


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("new isource.i bus1=grid", "does not model isource.i"),
        ("new autotrans.t", "does not model autotrans.t"),
        ("new windgen.w", "does not model windgen.w"),
        ("new fault.f enabled=no\nenable fault.f", "does not model fault.f"),
        ("new upfc.u enabled=no\nbatchedit upfc.u enabled=yes", "does not model upfc.u"),
        ("reduce", "reduce rewrites the network"),
        ("makepos", "makeposseq rewrites the network"),
        ("frobnicate", "'frobnicate' is not an OpenDSS command"),
        ("new line.l1 lenght=2", "line.l1 has no property 'lenght'"),
        ("new line.l1 like=a b", "'b' belongs to no property"),
        ("set colour=red", "Set has no property 'colour'"),
        ("new circuit.second", "second circuit"),
        ("redirect absent.dss", "no file 'absent.dss'"),
        ("new line.l1 phases=9000", "line.l1 has phases=9000"),
        ("new line.l1 bus1=a" + ".1" * 200, "at most 48 node numbers"),
        ("new transformer.t buses=[a b.-1]", "transformer.t is connected to 'b.-1'"),
        ("new reactor.r rcurve=c", "reactor.r has rcurve"),
    ],
)
def test_a_refusal_names_its_line(tmp_path, text, problem):
    message = refusal(lambda: commands(tmp_path, text))
    assert message.startswith(f"{NAME}/master.dss, line 2: ")
    assert problem in message


def test_what_opendss_ignores_in_silence_gets_a_note(tmp_path):
    text = (
        "edit line.typo length=2\n~ phases=1\nnew line.l1 a,, length=3\n"
        "vsource.source.daily=shape\nbuscoords absent.csv"
    )
    model = Model(tmp_path, CIRCUIT + text)
    assert model.commands()[1:] == ["new line.l1 bus1=a"]
    notes = " ".join(model.script().notes)
    for subject in ("line.typo", "master.dss, line 4", "shape of vsource.source", "absent.csv"):
        assert subject in notes


def test_clear_forgets_what_came_before(tmp_path):
    assert commands(tmp_path, f"new fault.f\nclear\n{CIRCUIT}")[0] == "clear"


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("DOScmd echo", "would start a program"),
        ("dos echo", "would start a program"),
        ("var @c=doscmd\n@c echo", "would start a program"),
        ("connect", "a connection"),
        ("redirect ../outside.dss", "outside the model's folder"),
        ("compile parts\\..\\..\\outside.dss", "outside the model's folder"),
        ("redirect ({outside})", "outside the model's folder"),
        ("redirect C:\\models\\outside.dss", "outside the model's folder"),
        ("cd ..\nredirect outside.dss", "outside the model's folder"),
        ("set datapath=..", "outside the model's folder"),
        ("buscoords ../outside.dss", "outside the model's folder"),
        ("new capacitor.c kvar=(file=../outside.dss)", "refers to a file"),
        ("new capacitor.c kvar=[dblf = ../outside.dss]", "refers to a file"),
        ("var @f=(file=../outside.dss)\nset voltagebases=@f", "refers to a file"),
        ("new capcontrol.c userm=library", "would load a library"),
        ("new capcontrol.c eventlog=no library", "would load a library"),
    ],
)
def test_a_script_cannot_reach_beyond_its_folder(tmp_path, text, problem):
    outside = tmp_path / "outside.dss"
    outside.write_text(LINE)
    assert problem in refusal(lambda: commands(tmp_path, text.format(outside=outside)))


def test_properties_that_write_files_or_load_libraries_never_reach_the_engine(tmp_path):
    text = (
        "new generator.g usermodel=library shaftm=library debugtrace=yes\n"
        "new storage.s dynadll=library\nnew regcontrol.r debug=yes\nnew relay.r debugtrace=yes\n"
        "new loadshape.s action=dblsave\nnew energymeter.m action=save\n"
        "set editor=program tracecontrol=yes log=yes recorder=yes querylog=yes demandinterval=yes"
    )
    assert commands(tmp_path, text) == [
        "new generator.g",
        "new storage.s",
        "new regcontrol.r",
        "new relay.r",
    ]


def test_redirect_comes_back_and_compile_stays(tmp_path):
    files = {
        "master.dss": CIRCUIT + "Redirect PARTS\\One.DSS\nredirect two\nCompile (./parts/one.dss)\n"
        "redirect two.dss\ncd ..\nredirect two.dss",
        "Parts/one.dss": "redirect two.dss",
        "Parts/two.dss": "set earthmodel=carson",
        "two.dss": "set earthmodel=deri",
    }
    models = [command.partition("=")[2] for command in Model(tmp_path, files).commands()[1:]]
    assert models == ["carson", "deri", "carson", "carson", "deri"]


def test_an_endless_redirect_is_named(tmp_path):
    files = {
        "master.dss": CIRCUIT + "redirect a.dss",
        "a.dss": "redirect b.dss",
        "b.dss": "\nredirect A.dss",
    }
    message = refusal(Model(tmp_path, files).script)
    assert message.startswith(f"{NAME}/b.dss, line 2: The redirects never end")


@pytest.mark.parametrize(
    "files",
    [
        {f"{n}.dss": f"redirect {n + 1}.dss\n" * 2 for n in range(40)} | {"40.dss": ""},
        {"0.dss": "var @a=text\n" + "var @a=(@a @a)\n" * 60},
    ],
)
def test_a_script_that_multiplies_itself_is_stopped(tmp_path, monkeypatch, files):
    monkeypatch.setattr(script, "MAX_FILES_READ", 500)
    monkeypatch.setattr(script, "MAX_SCRIPT_MB", 1)
    model = Model(tmp_path, {"master.dss": CIRCUIT + "redirect 0.dss", **files})
    assert "comes to more than" in refusal(model.script)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding):
    text = (CIRCUIT + "New Line.São a b\n").replace("\n", "\r\n")
    model = Model(tmp_path, {"master.dss": text.encode(encoding)})
    assert model.commands()[1] == "new line.são bus1=a bus2=b"


def test_a_zero_byte_at_the_end_of_a_line_is_passed_over(tmp_path):
    assert commands(tmp_path, "new line.l1 a\0\r\n") == ["new line.l1 bus1=a"]


def test_coordinates_come_from_files_and_commands(tmp_path):
    files = {
        "master.dss": CIRCUIT + "BusCoords xy.csv\nLatLongCoords map.txt\nSetBusXY C y=6 x=5",
        "XY.csv": "// bus, x, y\nA, 1, 2\nd, east, 2\n",
        "map.txt": "b\t-28.5\t-52",
    }
    read = Model(tmp_path, files).script()
    assert read.coordinates == {"a": (1, 2), "b": (-52, -28.5), "c": (5, 6)}
    assert read.notes == ["XY.csv has no coordinates on line 3."]


def test_the_master_is_the_script_that_nothing_redirects_to(tmp_path):
    files = {
        "base.dss": CIRCUIT,
        "studies/run.dss": "Compile ..\\Base.dss",
        "old.dss": f"/*\n{CIRCUIT}*/\n! redirect studies/run.dss",
        "empty.dss": "",
        "notes.txt": b"\x00\x01\x02\xff" * 9,
        "photo.png": b"\x89PNG\x00",
    }
    assert Model(tmp_path, files).master() == "studies/run.dss"


def test_of_several_masters_one_must_be_declared(tmp_path):
    files = {"Summer.dss": CIRCUIT, "winter.dss": CIRCUIT}
    message = refusal(Model(tmp_path, files).master)
    assert "any of Summer.dss, winter.dss" in message
    assert 'master = "Summer.dss"' in message
    assert Model(tmp_path, files, master="summer.DSS").master() == "Summer.dss"
    assert "no file 'spring.dss'" in refusal(Model(tmp_path, files, master="spring.dss").master)


def test_a_model_without_a_circuit_is_refused(tmp_path):
    assert "No script in it has New Circuit" in refusal(Model(tmp_path, LINE).master)


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return stream.getvalue()


@pytest.mark.parametrize("layout", [{}, {"master": "master.dss"}, {"master": "top\\master.dss"}])
def test_a_zip_may_have_a_top_folder_and_leaves_nothing_behind(tmp_path, layout):
    files = {
        "top/Master.dss": CIRCUIT + "redirect parts/lines.dss",
        "top\\parts\\Lines.dss": "new line.l1",
        "top/empty.dss": "",
        "__MACOSX/top/._Master.dss": "\0",
    }
    model = Model(tmp_path, {"model.zip": zipped(files)}, **layout)
    assert is_opendss(NAME, model.files())
    assert model.commands()[1:] == ["new line.l1"]
    assert not list(model.scratch.iterdir())


def test_other_folders_and_zips_are_not_taken_for_opendss(tmp_path):
    files = {"buses.txt": "bus_id\n1", "cgmes.zip": zipped({"eq.xml": "<a/>"}), "empty.csv": ""}
    assert not is_opendss(NAME, Model(tmp_path, files).files())
