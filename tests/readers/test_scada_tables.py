"""Historians' exports: their quality codes, states and layouts."""

import pytest

from tests.readers.advice import outcome, taking


def export(headers, *cells):
    rows = (f"P1,2024-01-15 00:{minute:02d},{row}" for minute, row in enumerate(cells))
    return "\n".join([f"tag,timestamp,value,{headers}", *rows])


def values(read, content, **layout):
    return read(content, "scada", **layout)["samples"]["value"].to_list()


@pytest.mark.parametrize(
    ("content", "system", "expected"),
    [
        (export("status", "1.5,0", "1.6,0", ",-246"), "pi", [1.5, 1.6, None]),
        (export("Quality", "1.5,0", "0,1", "7,16", "2,133"), "wonderware", [1.5, None, None, 2]),
        (export("quality", "1.5,192", "0,0", "7,64", "2,216"), "opc_da", [1.5, None, None, 2]),
        (
            export("StatusCode", "1.5,0", "0,0x80000000", "7,0x40000000"),
            "opc_ua",
            [1.5, None, None],
        ),
    ],
)
def test_numeric_codes_mean_what_their_system_says(read, content, system, expected):
    message = read.refusal(content, "scada")
    line = f'quality_codes = "{system}"'
    good = sum(value is not None for value in expected)
    assert outcome(message, line).startswith(f"{good} of {len(expected)} samples good")
    assert values(read, content, **taking(message, line)) == expected


@pytest.mark.parametrize(
    "content",
    [
        export("Good", "1.5,True", "246,False"),
        export("Good", "1.5,1", "246,0"),
        export("State", "1.5,Good", "246,Bad"),
        export("Good,Questionable,Substituted", "1.5,True,False,True", "2,True,True,False"),
        export("dataintegrity", "1.5,192", "0,0"),
        export("OPCQuality,QualityDetail", "1.5,192,192", "0,24,10"),
    ],
)
def test_a_header_that_settles_the_meaning_needs_no_declaration(read, content):
    assert values(read, content) == [1.5, None]
    assert values(read, content, quality_codes="pi") == [1.5, None]


def test_codes_that_the_declared_system_does_not_have_are_asked_about(read):
    content = export("Quality", "1.5,0", "0,1", "7,16")
    assert "'1', '16'" in read.refusal(content, "scada", quality_codes="opc_ua")
    message = read.refusal(export("Quality", "1.5,1", "0,0"), "scada", quality_codes="pi")
    assert outcome(message, 'good_quality = ["1"]') == "a mean of 1.5"


def test_a_column_of_unknown_codes_is_refused(read):
    content = export("Q", "1.5,3", "7,0")
    assert "'Q'" in read.refusal(content, "scada")
    assert values(read, content, columns={"quality": "Q"}, good_quality=["3"]) == [1.5, None]


def test_words_are_states_bad_samples_or_asked_about(read):
    def states(*cells, **layout):
        return read(export("remark", *cells), "scada", **layout)["samples"]["state"].to_list()

    assert states("True", "False", "Closed", "OFF", "I/O Timeout") == [
        True,
        False,
        True,
        False,
        None,
    ]
    assert not read.notes
    assert values(read, export("remark", "1.5", "kaputt")) == [1.5, None]
    assert "'kaputt'" in read.notes[0]
    message = read.refusal(export("remark", "EIN", "AUS"), "scada")
    answers = taking(message, 'states."EIN" = "closed"', 'states."AUS" = "open"')
    assert states("EIN", "AUS", **answers) == [True, False]


def test_each_column_may_be_a_tag(read):
    content = (
        "timestamp,P1,P1 quality,V1,S1\n"
        "2024-01-15 00:00,1,Good,20,Closed\n"
        "2024-01-15 00:10,2,Bad,,\n"
    )
    assert read(content, "scada")["samples"].select("tag", "value", "state").rows() == [
        ("P1", 1, None),
        ("P1", None, None),
        ("V1", 20, None),
        ("S1", None, True),
    ]


def test_a_long_table_under_other_headers_is_not_taken_for_a_wide_one(read):
    content = "Messstelle,Zeit,Wert\nP1,2024-01-15 00:00,1.5\nP1,2024-01-15 00:10,2\n"
    roles = {"tag": "Messstelle", "timestamp": "Zeit", "value": "Wert"}
    lines = (f'columns.{role} = "{header}"' for role, header in roles.items())
    assert values(read, content, **taking(read.refusal(content, "scada"), *lines)) == [1.5, 2]
