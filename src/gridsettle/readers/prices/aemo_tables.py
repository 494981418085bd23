"""The rows of AEMO's CSV files. A report holds several tables, each under its own I record."""

import csv
import re
from collections.abc import Iterator

import polars as pl

from gridsettle.errors import first_few
from gridsettle.readers.files import DAMAGED, InputFile

MMS_RECORD = re.compile(
    r'(?m)^[ "]*(C[ "]*[,;\t][ "]*[A-Z]+\.WORLD'
    r'|I[ "]*[,;\t][ "]*(DISPATCH|TRADING|[DT]REGION)[ "]*[,;\t])'
)
SUMMARY = "PRICE_AND_DEMAND"
DISPATCH = "DISPATCH PRICE"
TRADING = "TRADING PRICE"
HARMLESS_TABLES = re.compile(
    r"(DISPATCH|TRADING) (CASE_?SOLUTION|LOCAL_PRICE|REGIONSUM|INTERCONNECT\w+|CONSTRAINT|MNSP\w+)"
)
REQUIRED = ("REGIONID", "SETTLEMENTDATE", "RRP")
COLUMNS = {
    "REGIONID": "the region",
    "SETTLEMENTDATE": "the interval's end, in market time, UTC+10",
    "RRP": "the price, in AUD per MWh",
    "PERIODTYPE": "TRADE for a settled price",
    "INTERVENTION": "0 for the run that sets the price",
    "INVALIDFLAG": "0 for a valid price",
    "LASTCHANGED": "the update time, in market time",
    "PRICE_STATUS": "whether the price is firm",
}
HARMLESS_COLUMNS = {
    r"TOTALDEMAND": "the region's demand",
    r"RUNNO|PERIODID|DISPATCHINTERVAL": "it numbers the run or the interval",
    r"(RAISE|LOWER)\w+": "it is about frequency control",
    r"EEP|ROP|(CUMUL_)?PRE_AP_\w+": "a price that is not settled on",
    r"APCFLAG|MARKETSUSPENDEDFLAG|OCD_STATUS|MII_STATUS": "it says how RRP came about",
}
ROWS = {"source_row": pl.Int64, "table": pl.String, "is_whole": pl.Boolean}


def is_aemo(file: InputFile) -> bool:
    """Recognise an MMS report, or the header of PRICE_AND_DEMAND."""
    if file.format != "text":
        return False
    lines = (set(re.findall(r"\w+", line.upper())) for line in _head(file).split("\n"))
    is_summary = any(words >= {"REGION", "SETTLEMENTDATE", "RRP"} for words in lines)
    # Someone who has added a price column of their own, and declared it, has a table.
    takes_rrp = (file.layout.columns.value or "RRP").upper() == "RRP"
    return bool(MMS_RECORD.search(_head(file))) or (is_summary and takes_rrp)


def read_price_rows(file: InputFile) -> pl.DataFrame:
    """Return `ROWS`, and `COLUMNS` as text, for each row of a price table or of no table."""
    schema = ROWS | dict.fromkeys(COLUMNS, pl.String)
    frame = pl.DataFrame(list(_price_rows(file)), schema, orient="row")
    # Files that were joined have accounted for each of their headers.
    file.account.entries[:] = dict.fromkeys(file.account.entries)
    return frame


def _head(file: InputFile) -> str:
    return file.head_text.replace("\r", "\n")


def _lines(file: InputFile) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line that is not blank."""
    text = file.text()
    delimiter = max(",;\t", key=text[:4000].count)
    for row, line in enumerate(text.split("\n"), start=1):
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            raise file.error("The row is too long.", DAMAGED, row) from None
        cells = [cell.strip().lstrip("\ufeff") for cell in cells]
        if any(cells):
            yield row, cells


def _price_rows(file: InputFile) -> Iterator[tuple[object, ...]]:
    """Yield the rows for `read_price_rows`, and account for all other lines."""
    headers: dict[str, list[str]] = {}
    is_report = bool(MMS_RECORD.search(_head(file)))
    has_ended = not is_report
    for row, cells in _lines(file):
        kind = cells[0].upper()
        table = " ".join(cells[1:3]).upper().strip() if is_report else SUMMARY
        if is_report and kind == "C":
            has_ended = table.startswith("END OF REPORT")
        elif kind == "I" if is_report else "RRP" in map(str.upper, cells):
            headers[table] = _headers(file, table, cells, row)
        elif not headers and not any(
            re.match(r"[\d/.-]{8,10}[ T]\d+:", cell) for cell in cells[1:]
        ):
            file.harmless("text above the header", "a title")
        elif table not in headers or (is_report and kind != "D"):
            yield row, table, False, *[None] * len(COLUMNS)
        elif names := headers[table]:
            is_whole = len(cells) >= len(names) and not any(cells[len(names) :])
            named = dict(zip(names, cells, strict=False))
            yield row, table, is_whole, *(named.get(name) or None for name in COLUMNS)
    if not any(headers.values()):
        # Ignoring its tables would not help.
        file.account.unknown.clear()
        raise file.error(
            f"This AEMO report has {first_few(headers) or 'no table'}, and no {DISPATCH} or "
            f"{TRADING}.",
            "Download DispatchIS, TradingIS, DISPATCHPRICE, TRADINGPRICE or PRICE_AND_DEMAND.",
        )
    if not has_ended:
        file.notes.append("It does not end with END OF REPORT, so it may be cut short.")


def _headers(file: InputFile, table: str, cells: list[str], row: int) -> list[str]:
    """Account for a table and its columns. Return their names, or none if it holds no prices."""
    if HARMLESS_TABLES.fullmatch(table):
        file.harmless(table, "it holds no regional price")
        return []
    if table not in (SUMMARY, DISPATCH, TRADING):
        file.unknown(table, f"The table {table} is not known.", row)
        return []
    names = ["REGIONID" if cell.upper() == "REGION" else cell.upper() for cell in cells]
    while not names[-1]:
        names.pop()
    # The first four cells of a report's row name its table.
    columns = names if table == SUMMARY else names[4:]
    for name in REQUIRED:
        if columns.count(name) != 1:
            raise file.error(f"{table} needs one column {name}.", DAMAGED, row)
    for name in columns:
        reasons = [why for form, why in HARMLESS_COLUMNS.items() if re.fullmatch(form, name)]
        if name in COLUMNS:
            file.used(name, COLUMNS[name])
        elif reasons:
            file.harmless(name, reasons[0])
        else:
            file.unknown(name, f"The column '{name}' is not known.", row)
    return names
