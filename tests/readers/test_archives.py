"""An archive of meter data may be large, but must not fill the disk."""

import gzip
import random
from dataclasses import replace
from types import SimpleNamespace

import pytest

from gridsettle.errors import SettlementError
from gridsettle.readers import files
from tests.readers.reading import zipped

# The usual limit on an archive is then 128 KiB, and that of meter data 8 MiB.
MEGABYTE = 64
FILLER = b"0" * 2**21
DIGITS = random.Random(1).randbytes(2**17).hex().encode()
PACKERS = [gzip.compress, lambda content: zipped(a=content)]


@pytest.fixture
def unpack(read, monkeypatch):
    monkeypatch.setattr(files, "MEGABYTE", MEGABYTE)

    def sizes(content, as_issued=False, **limits):
        file = replace(read.file(content, limits=limits), name="inbox/meter/a", as_issued=as_issued)
        return [member.path.stat().st_size for member in files.unpacked(file)]

    return sizes


@pytest.mark.parametrize("pack", [*PACKERS, lambda content: zipped(a=gzip.compress(content))])
def test_filler_is_refused_long_before_the_limit_of_meter_data(unpack, read, pack):
    packed = pack(FILLER)
    with pytest.raises(SettlementError, match=r"over 200 times its own size(.|\n)*max_meter_file"):
        unpack(packed)
    assert sum(path.stat().st_size for path in read.folder.iterdir()) < len(FILLER) / 4


@pytest.mark.parametrize("pack", PACKERS)
def test_what_is_plausible_or_allowed_or_issued_passes_the_usual_limit(unpack, pack):
    assert unpack(pack(DIGITS)) == [2**18]
    assert unpack(pack(FILLER), max_meter_file_mb=2**16) == [2**21]
    assert unpack(pack(FILLER), as_issued=True) == [2**21]


@pytest.mark.parametrize("pack", PACKERS)
def test_unpacking_stops_before_the_disk_is_full(unpack, monkeypatch, pack):
    monkeypatch.setattr(files.shutil, "disk_usage", lambda path: SimpleNamespace(free=6400))
    assert unpack(pack(DIGITS[:5000])) == [5000]
    with pytest.raises(SettlementError, match="would fill the disk, which has 100 MB left"):
        unpack(pack(DIGITS))
