import shutil

import pytest

from tests.sites import FILES, Folder, prices, readings


def test_a_run_ends_with_a_summary(site):
    output = site.ok("run", "--month", "2016-01")
    withdrawn = readings()["kwh"].clip(0).sum() / 1000
    assert f"Energy  {withdrawn:,.1f} MWh withdrawn" in output
    assert "at 2016-01-31 23:00+01:00" in output
    assert " network 13,764.04 " in " ".join(output.split())
    assert output.endswith(f"Results are in {site.root / 'settlement.duckdb'}\n")


def test_bad_input_gives_a_message_and_no_traceback(site):
    site.edit("meters.csv", "shop,4", "shop,9")
    result = site.command("run", "--month", "2016-01")
    assert result.returncode == 1
    assert (
        "Error: meters.csv: Meter shop (bus 9)" in result.stderr
        and "Traceback" not in result.stderr
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--month", "2016-13"], "not a month"),
        (["run", "--month", "2016-03", "--to", "2016-01"], "is before"),
        (["init"], "is not empty"),
        (["demo"], "is not empty"),
    ],
)
def test_mistaken_commands(site, arguments, message):
    assert message in site.cli(*arguments)[0]


def test_check_changes_nothing_and_names_every_unreadable_file(site, capsys):
    before = sorted(site.root.rglob("*"))
    assert "2016-01 can be settled" in site.ok("check")
    assert sorted(site.root.rglob("*")) == before

    site.write("inbox/prices/2016-01.parquet", prices()[1:])
    assert site.cli("check")[0] == 1
    assert "2016-01 cannot be settled. inbox/prices: There is no price" in capsys.readouterr().err
    site.edit("costs.csv", "87840", "x"), site.write("inbox/meter/x.csv", "a,b\n1,2\n")
    assert site.cli("check")[0] == 1
    errors = capsys.readouterr().err
    assert "costs.csv, row 2" in errors and "inbox/meter/x.csv" in errors


def test_a_file_past_the_size_limit_is_refused_unread(site):
    site.append("site.toml", "[limits]\nmax_file_mb = 1\n")
    site.write("inbox/meter/big.csv", b"0" * (2**20 + 1))
    assert "larger than 1 MB" in site.refusal()


def test_the_templates_of_init_settle_once_they_are_filled_in(tmp_path):
    site = Folder(tmp_path / "new site")
    site.ok("init")
    (network,), (tariff,) = (site.root / "network").iterdir(), (site.root / "tariffs").iterdir()
    network.rename(network.with_name("2016-01-01"))
    site.edit(f"tariffs/{tariff.name}", f"{tariff.stem}-01-01", "2016-01-01")
    for name, text in FILES.items():
        head, *rows = (line.split(",") for line in text.splitlines())
        columns = (site.root / name).read_text().splitlines()[-1].split(",")
        cells = (dict(zip(head, row, strict=True)) for row in rows)
        site.append(
            name,
            "".join(",".join(row.get(column, "") for column in columns) + "\n" for row in cells),
        )
    shutil.copytree(
        Folder.small(tmp_path / "data", zone="UTC").root / "inbox",
        site.root / "inbox",
        dirs_exist_ok=True,
    )
    site.settle()
    assert site.value("SELECT count(DISTINCT meter_id) FROM billing.charges") == 3


def test_the_simbench_demo_shows_scada_switching_and_repairs(tmp_path):
    site = Folder(tmp_path)
    output = site.ok("demo", "--grid", "1-MV-rural--2-sw")
    assert "SimBench" in output and "invented" in output and "synthetic" in output
    assert site.rows("SELECT DISTINCT passed FROM lineage.checks") == [(True,)]
    assert site.value("SELECT max(topology) FROM grid.system_intervals") == 3
    methods = site.rows(
        "SELECT method, count(*) FROM metering.intervals WHERE method <> 'metered' GROUP BY "
        "1 ORDER BY 1"
    )
    assert methods == [("interpolation", 1), ("like_days", 24), ("scada", 6)]
    assert site.rows(
        "SELECT count(*) FROM metering.superseded UNION ALL SELECT count(*) FROM "
        "metering.quarantine"
    ) == [(8,), (4,)]
    # pandapower was given 0.3% more load than the meters show.
    loads = site.value("SELECT sum(kwh) / 1000 FROM metering.intervals WHERE meter_id LIKE 'load%'")
    assert site.value("SELECT sum(unaccounted_mw) FROM grid.system_intervals") == pytest.approx(
        0.003 * loads, rel=0.1
    )
