"""Every column, unit word and code of a meter table is used, harmless, ignored or asked about."""

import io
from dataclasses import replace

import polars as pl
import pytest

from gridsettle.data_contracts.metering import Method
from gridsettle.readers.dispatch import read_delivery
from gridsettle.readers.tabular.words import unit_in
from gridsettle.readers.totals import energy_rows
from tests.readers.advice import hourly, outcome, taking
from tests.readers.reading import workbook


def meter(headers, cells, hours=4):
    return hourly(f"meter_id,interval_start,{headers}", "m,{start}," + cells, hours)


def net_kwh(read, content, **layout):
    delivered = read(content, **layout)
    assert "rejects" not in delivered, delivered["rejects"].rows()
    return energy_rows(delivered)["kwh"].sum()


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Customer name", "Export Production Ltd"),
        ("Cost (EUR)", "0.{varying}"),
        ("Unit rate (p/kWh)", "24.{varying}"),
        ("Voltage", "230.{hour}"),
        ("Power factor", "0.9{hour}"),
        ("Serial number", "123456"),
        ("Meter type", "AMI"),
        ("Anlage", "12345678"),
        ("Type", "Electric usage"),
        ("Multiplier", "1.0"),
        ("Time zone", "Europe/Berlin"),
        ("Hour", "{hour}"),
        ("kVAh", "{varying}"),
        ("kW", "2"),
        ("Max demand kW", "{varying}"),
        ("Register kWh", "500{hour}"),
        ("Created", "2024-02-01 08:00"),
    ],
)
def test_a_harmless_column_is_listed_and_changes_nothing(read, header, cell):
    file = read.file(meter(f"kWh,{header}", f"2,{cell}"))
    assert read_delivery(file, "meter")["readings"]["kwh"].to_list() == [2] * 4
    assert [entry.name for entry in file.account.entries if not entry.used] == [header]
    assert not read.notes


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Solar", "0.{varying}"),
        ("Multiplier", "40"),
        ("CT ratio", "200/5"),
        ("Phase 2", "{varying}"),
        ("Reactive", "1"),
        ("Stand", "1234567{hour}"),
        ("Day", "0.{varying}"),
        ("Flag", "X"),
        ("OBIS", "1-1:2.29.0"),
        ("Richtung", "Lieferung"),
        ("Type", "Generation"),
        ("Commodity", "Gas"),
        ("Export", "{varying}"),
        ("Export register kWh", "500{hour}"),
    ],
)
def test_any_other_column_is_refused_by_name_until_it_is_ignored(read, header, cell):
    content = meter(f"Import kWh,{header}", f"2,{cell}")
    message = read.refusal(content)
    assert f"'{header}'" in message
    assert net_kwh(read, content, **taking(message, f'ignore = ["{header}"]')) == 8


def test_text_that_is_not_understood_is_named_in_a_note(read):
    assert net_kwh(read, meter("kWh,Route", "2,North loop")) == 8
    assert "'Route'" in read.notes[0]


def test_an_issued_month_is_read_again_despite_a_later_question(read):
    file = replace(read.file(meter("kWh,Solar", "2,0.5")), as_issued=True)
    assert read_delivery(file, "meter")["readings"]["kwh"].sum() == 8


@pytest.mark.parametrize(
    ("headers", "cells", "kwh"),
    [
        ("Bezug kWh,Export kWh", "10,3", 28),
        ("Einspeisung (kWh)", "3", -12),
        ("register,kwh", "Injectie,3", -12),
        ("Import kWh,Export kW", "5,2", 12),
        ("Import kWh,Export kWh,Net kWh", "5,2,3", 12),
    ],
)
def test_both_directions_count(read, headers, cells, kwh):
    assert net_kwh(read, meter(headers, cells)) == kwh


@pytest.mark.parametrize(
    ("headers", "cells", "declared", "line", "kwh"),
    [
        ("Abgabe (kWh)", "3", {}, 'channels."Abgabe (kWh)" = "export"', -12),
        ("A- kWh", "3", {"columns": {"value": "A- kWh"}}, 'channels."A- kWh" = "export"', -12),
        ("kWh-", "3", {}, 'channels."kWh-" = "export"', -12),
        ("register,kwh", "2.8.0,3", {}, 'channels."2.8.0" = "export"', -12),
        ("kWh,Type", "3,Generation", {}, 'columns.channel = "Type"', -12),
        ("Import kWh,Out kWh", "10,3", {}, 'channels."Out kWh" = "export"', 28),
        (
            "Bezug kWh,Export kWh",
            "10,3",
            {"columns": {"import_value": "Bezug kWh"}},
            'channels."Export kWh" = "export"',
            28,
        ),
    ],
)
def test_an_open_direction_is_asked_for(read, headers, cells, declared, line, kwh):
    content = meter(headers, cells)
    message = read.refusal(content, **declared)
    assert "12 kWh injected" in outcome(message, line)
    assert net_kwh(read, content, **declared | taking(message, line)) == kwh


def test_the_values_that_site_toml_names_do_not_hide_an_export_column(read):
    content = meter("Bezug kWh,Export kWh", "10,3")
    assert "'Export kWh'" in read.refusal(content, columns={"value": "Bezug kWh"})


def test_a_total_that_is_not_the_total_is_asked_about(read):
    assert "'Net kWh'" in read.refusal(meter("Import kWh,Export kWh,Net kWh", "5,2,9"))


def test_headers_that_differ_only_in_a_sign_are_two_columns(read):
    columns = {"import_value": "A+", "export_value": "A-"}
    assert net_kwh(read, meter("A+,A-", "10,3"), columns=columns, unit="kWh") == 28


def test_everything_open_is_asked_in_one_round(read):
    content = hourly("Zähler;Zeit;Rein;Raus;Güte", "m;02/01/2024 0{hour}:00;1.500;500;{varying}")
    message = read.refusal(content)
    assert taking(message) == {}
    assert outcome(message, 'date_order = "day_first"').startswith("from 2024-01-02 00:00")
    assert outcome(message, 'timezone = "UTC"').startswith("from 2024-01-02 01:00")
    answers = taking(
        message.replace('["Rein", "Raus", "Güte"]', '["Güte"]'),
        'columns.meter_id = "Zähler"',
        'columns.timestamp = "Zeit"',
        'date_order = "month_first"',
        'stamp = "end"',
        'decimal = ","',
        'unit = "Wh"',
        'channels."Rein" = "import"',
        'channels."Raus" = "export"',
        'ignore = ["Güte"]',
    )
    readings = read(content, **answers)["readings"]
    assert readings["kwh"].sum() == 4
    assert str(readings["interval_start"].min()) == "2024-01-31 22:00:00+00:00"


def test_advice_repeats_what_an_earlier_entry_declared(read):
    content = meter("register,kwh", "X,3") + "m,2024-01-15 00:00,Y,1\n"
    message = read.refusal(content, channels={"X": "import"})
    assert taking(message, 'channels."Y" = "export"') == {
        "channels": {"X": "import", "Y": "export"}
    }


def test_advice_keeps_a_header_as_text(read):
    header = 'a\\b ""c"" # ] \x7f'
    content = meter(f'kWh,"{header}"', "2,{varying}")
    line = 'ignore = ["a\\\\b \\"c\\" # ] \\u007f"]'
    assert net_kwh(read, content, **taking(read.refusal(content), line)) == 8


def test_a_long_file_is_previewed_by_its_first_rows(read):
    rows = (f"m{number},2024-01-15T00:00Z,2024-01-15T01:00Z,1" for number in range(15_000))
    message = read.refusal("\n".join(["meter_id,start,end,value", *rows]))
    assert outcome(message, 'unit = "kWh"').startswith("in the first rows, ")


@pytest.mark.parametrize(
    ("content", "declared"),
    [
        (meter("Read Value,Read Type", "2,Active Import Interval (kW)"), "kWh"),
        (meter("value,unit", "1000,Wh"), "kWh"),
        (meter("kWh", "1"), "Wh"),
        (meter("kWh,unit", "1000,Wh"), None),
        ("Unit: Wh\n" + meter("value", "1000"), "kWh"),
    ],
    ids=["label", "unit column", "header", "header and column", "title"],
)
def test_a_unit_that_contradicts_the_files_own_is_an_error(read, content, declared):
    assert "gives the unit" in read.refusal(content, unit=declared)


def test_a_unit_is_taken_from_the_rows(read):
    halves = (
        f"m,2,Active Import Interval (kW),15-01-2024 0{at}"
        for at in ("1:00", "1:30", "2:00", "2:30")
    )
    content = "\n".join(["MPRN,Read Value,Read Type,Read End", *halves])
    answers = taking(read.refusal(content), 'columns.timestamp = "Read End"', 'stamp = "end"')
    assert net_kwh(read, content, **answers) == 4
    assert net_kwh(read, meter("Amount,unit", "1000,Wh"), columns={"value": "Amount"}) == 4


def test_reactive_and_other_rows_are_not_billed_in_the_declared_unit(read):
    content = meter("value,unit", "2,kWh") + "m,2024-01-15 00:00,7,kvarh\nm,2024-01-15 00:00,9,m3\n"
    delivered = read(content, unit="kWh", minutes=60)
    assert delivered["readings"].select("kwh", "kvarh").sum().row(0) == (8, 7)
    assert "m3" in delivered["rejects"]["detail"].item()
    assert net_kwh(read, content, ignore=["m3"], minutes=60) == 8


def test_a_direction_that_contradicts_the_rows_is_an_error(read):
    assert "channel is export" in read.refusal(meter("kWh,direction", "2,Export"), channel="import")
    assert "channel is export" in read.refusal(meter("Import kWh,direction", "2,Export"))


@pytest.mark.parametrize(
    ("header", "cell", "method"),
    [
        ("ReadType", "Estimated", Method.provider_estimate),
        ("ReadType", "Actual", Method.metered),
        ("Flag", "S", Method.provider_substitute),
        ("Estimated", "Y", Method.provider_estimate),
        ("is_estimated", "false", Method.metered),
        ("Notes", "* This data was estimated", Method.provider_estimate),
        ("Notes", "not estimated", Method.metered),
    ],
)
def test_an_estimate_is_marked_in_whichever_column_says_so(read, header, cell, method):
    assert read.readings(meter(f"kWh,{header}", f"1,{cell}"), "method") == [(method,)] * 4


def dials(headers, cells, hours):
    rows = (f"m,2024-01-15 {hour:02d}:00," + cells.format(5000 + hour / 2) for hour in range(hours))
    return "\n".join([f"meter_id,interval_start,{headers}", *rows])


@pytest.mark.parametrize("hours", [3, 24])
def test_a_short_register_is_not_billed_as_energy(read, hours):
    content = dials("Import kWh", "{}", hours)
    answers = taking(read.refusal(content), "cumulative = true")
    assert energy_rows(read(content, **answers))["kwh"].to_list() == [0.5] * (hours - 1)


def test_a_load_that_climbs_for_a_few_hours_is_no_register(read):
    assert net_kwh(read, meter("kWh", "10{hour}", 10)) == 1045


def test_tariff_registers_are_added_up(read):
    content = dials("Import T1 kWh,Import T2 kWh", "{0},{0}", 4)
    lines = (f'channels."Import T{tariff} kWh" = "import"' for tariff in (1, 2))
    answers = taking(read.refusal(content), "cumulative = true", *lines)
    assert net_kwh(read, content, **answers) == 3
    assert read(content, **answers)["registers"]["channel"].n_unique() == 2


def test_a_blank_tariff_is_a_gap_unless_only_one_runs_at_a_time(read):
    declared = {"channels": {"Day": "import", "Night": "import"}, "unit": "kWh"}
    in_turn = meter("Day,Night", "2,") + "m,2024-01-15 04:00,,3\n"
    assert net_kwh(read, in_turn, **declared) == 11
    delivered = read(meter("Day,Night", "2,1") + "m,2024-01-15 04:00,,3\n", **declared)
    assert delivered["readings"]["kwh"].sum() == 12
    assert delivered["rejects"].select("source_row", "reason").rows() == [(6, "no_value")]


def stacked(header, *labels):
    parts = [meter(f"kWh,{header}", f"1,{label}") for label in labels]
    return "".join(parts)


def test_codes_of_one_direction_with_the_same_times_are_added_only_when_told(read):
    content = stacked("Register", "Offtake Day", "Offtake Night")
    lines = (
        f'channels."Offtake {part}" = "import:offtake_{part.lower()}"' for part in ("Day", "Night")
    )
    readings = read(content, **taking(read.refusal(content), *lines))["readings"]
    assert readings.n_unique(["channel", "interval_start"]) == 8


def test_a_column_that_tells_equal_rows_apart_is_asked_about(read):
    content = stacked("Phase", "L1", "L2", "Total")
    assert net_kwh(read, content, **taking(read.refusal(content), 'where."Phase" = "Total"')) == 4
    assert "only 'L1', 'L2', 'Total'" in read.refusal(content, where={"Phase": "Sum"})


def test_a_remark_beside_the_table_costs_no_row(read):
    content = meter("kWh,,", "1,,").replace("02:00,1,,", "02:00,1,calculated,")
    assert net_kwh(read, content) == 4
    assert "'calculated'" in read.notes[0]


def test_a_decimal_comma_that_pushes_a_remark_out_is_quarantined(read):
    content = meter("kWh,Remark", "1,fine").replace("02:00,1,", "02:00,1,5,")
    assert read(content)["rejects"].select("source_row", "reason").rows() == [(4, "bad_shape")]


def test_a_column_of_numbers_without_a_header_is_asked_about(read):
    assert "'column 4'" in read.refusal(meter("kWh", "1,{varying}"))
    assert net_kwh(read, hourly(",meter_id,interval_start,kWh", "{hour},m,{start},1")) == 4


def test_one_unreadable_update_time_quarantines_its_row(read):
    content = meter("kWh,updated_at", "1,2024-02-01 08:00") + "m,2024-01-15 04:00,1,soon\n"
    delivered = read(content)
    assert delivered["readings"].height == 4
    assert delivered["rejects"].select("source_row", "reason").rows() == [(6, "bad_time")]


def test_a_second_table_is_not_read_under_the_first_header(read):
    assert "row 6: Another table" in read.refusal(meter("kWh", "1") + meter("Wh", "1000"))


def test_a_sheet_or_a_nested_column_of_numbers_does_not_vanish(read):
    rows = [line.split(",") for line in meter("kWh", "1").split()[:1]]
    rows += [["m", f"2024-01-15 0{hour}:00", 1] for hour in range(4)]
    book = workbook(taken=rows, given=[["Zähler", "Zeit", "Wert"], *rows[1:]])
    assert "sheet 'given'" in read.refusal(book)
    assert net_kwh(read, book, ignore=["given"]) == 4

    frame = pl.read_csv(meter("kWh", "1").encode()).with_columns(phases=[1, 2])
    frame.write_parquet(stream := io.BytesIO())
    assert "'phases'" in read.refusal(stream.getvalue())


def day_row(**runs):
    labels = [f"{label} {hour}" for label in runs for hour in range(1, 25)]
    cells = [cell for cell in runs.values() for _ in range(24)]
    return f"meter_id,date,unit,Total,{','.join(labels)}\nm,2024-01-15,kWh,48,{','.join(cells)}\n"


def test_each_run_of_a_day_row_is_accounted_for(read):
    assert net_kwh(read, day_row(kWh="2", Flag="A")) == 48
    assert "'Flag 1'" in read.refusal(day_row(kWh="2", Flag="E"))
    content = day_row(Import="2", Abgabe="0.5")
    assert (
        net_kwh(read, content, **taking(read.refusal(content), 'channels."Abgabe 1" = "export"'))
        == 36
    )
    alone = day_row(Abgabe="2")
    assert (
        net_kwh(read, alone, **taking(read.refusal(alone), 'channels."Abgabe 1" = "export"')) == -48
    )


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("Abgabe_kW_1", "kw"),
        ("Abgabe (K Wh)", "kwh"),
        ("Abgabe kW h", "kwh"),
        ("AbgabeMWh", "mwh"),
        ("Abgabe (kWh/h)", "kw"),
        ("Blind_kVAr_1", "kvar"),
        ("kilowatt-hours", "kwh"),
        ("Abgabe kVAh", None),
        ("EUR/kWh", None),
    ],
)
def test_a_unit_is_found_among_unknown_words(header, unit):
    assert unit_in(header) == unit


def test_a_numbered_twin_of_the_values_is_never_harmless(read):
    declared = {"columns": {"value": "Rate 1"}, "unit": "kWh", "channel": "import"}
    assert "'Rate 2'" in read.refusal(meter("Rate 1,Rate 2", "0.5,0.25"), **declared)


def test_a_reactive_or_an_apparent_channel_is_not_billed_as_active_energy(read):
    delivered = read(stacked("Channel", "Active import", "Reactive import"))
    assert (delivered["readings"]["kwh"].sum(), delivered["rejects"].height) == (4, 4)
    assert "'Apparent import'" in read.refusal(stacked("Channel", "Apparent import"))


@pytest.mark.parametrize("title", [",,Export", "Direction: Export", "Lastgang Einspeisung 2024"])
def test_a_title_that_names_export_is_asked_about(read, title):
    content = f"{title}\n" + meter("kWh", "3")
    assert net_kwh(read, content, **taking(read.refusal(content), 'channel = "export"')) == -12


def test_other_titles_are_harmless_unless_they_give_a_multiplier(read):
    assert (
        net_kwh(read, "Data export, generated on Monday\nMultiplier,1\n" + meter("kWh", "3")) == 12
    )
    assert "'Multiplier 40'" in read.refusal("Multiplier,40\n" + meter("kWh", "3"))


def test_a_declared_length_that_contradicts_the_rows_is_an_error(read):
    assert "the row lasts 60" in read.refusal(meter("kW,minutes", "3,60"), minutes=15)
