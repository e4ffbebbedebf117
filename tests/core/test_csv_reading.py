import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.csv_reading import read_csv

CLEAN = "snr_db,rate,blocks\n-1.5,0.025,12000\n"


def read(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    records = read_csv(tmp_path / "t.csv", ["snr_db", "rate"])
    return [(row.number("snr_db"), row.number("rate"), row.count("blocks")) for row in records]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace("12000", "12000.000"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        "sep=;\nsnr_db;rate;blocks\n-1,5;2,5E-02;12.000\n",
        'My results,,\n\n SNR dB , "Rate",blocks,\n,,\n# note\n\u22121.5, 2.5%, "12,000",\n',
        "blocks,note,rate,snr_db\n1.2e4,caf\xe9,.025,-1.5\nblocks,note,rate,snr_db\n".encode("cp1252"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == [(-1.5, 0.025, 12000)]


def test_a_count_with_three_decimals_is_not_in_thousands(tmp_path):
    assert read(tmp_path, "snr_db,rate,blocks\n1.000,0.025,5.000\n") == [(1, 0.025, 5)]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "not a CSV table with the columns snr_db, rate"),
        (bytes(range(256)), "not a CSV table"),
        ("snr_db,rate,rate\n", "two columns named rate"),
        (CLEAN + "1,high,5\n", "line 3: rate 'high' is not a number"),
        (CLEAN + "1,0,1,5\n", "line 3 has more cells"),
        (CLEAN + "1,0.1,5.5\n", "not a whole number"),
        (CLEAN + '"1,500",0.1,5\n', "ambiguous"),
        (CLEAN + "#DIV/0!,0.1,5\n", "snr_db '#DIV/0!' is not a number"),
        (CLEAN + '1,"x\ny",5\n2,0.1,5\n', "line 3: rate"),
        (CLEAN + '1,0.1,"5\n2,0.1,5\n3,0.1,5\n', "line 3: a quotation mark is never closed"),
        (CLEAN + '# a,"b\n1,x,5\n', "line 4: rate 'x'"),
        ("Title\nsnr_db,ber\n1,2\n", "line 2 has no rate"),
        pytest.param(CLEAN + "1,0.1," + "9" * 5000, "too long", id="endless count"),
        (CLEAN + "1\n", "rate '' is not a number"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, complaint):
    with pytest.raises(UsageError, match=complaint):
        read(tmp_path, content)
