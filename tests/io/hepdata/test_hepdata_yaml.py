"""YAML as people save it gives the clean file's numbers, or a message with the cause."""

import gzip

import pytest
import xarray as xr
import yaml

import cnptools as cnp

CLEAN = """\
independent_variables:
- header: {name: E, units: µs}
  values:
  - {low: 0, high: 1.5}
  - {low: 1.5, high: 3}
dependent_variables:
- header: {name: y}
  values:
  - {value: 10, errors: [{symerror: 2, label: stat}]}
  - value: -2500.5
"""


@pytest.fixture
def read(tmp_path):
    def read(text, codec="utf-8", **options):
        (tmp_path / "t.yaml").write_bytes(text.encode(codec))
        return cnp.read_hepdata(tmp_path / "t.yaml", **options)

    return read


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r\n"),
        ("\n", "  # a remark\n\n"),
        ("independent_variables", "---\nIndependent_Variables"),
        ("value:", "VALUE:"),
        ("  values:", "\xa0 values:\xa0"),
        ("10", "010"),
        ("10", "1e1"),
        ("10", "' +10. '"),
        ("10", "!!float 10"),
        ("-2500.5", "−2.5005E3\n---\n"),
        ("{low: 0, high: 1.5}", "{<<: &bin {low: 0, high: 9}, high: 1.5}"),
        ("1.5}\n  - {low: 1.5", "&edge 1.5}\n  - {low: *edge"),
    ],
)
def test_other_spellings(read, old, new):
    clean = read(CLEAN)
    assert clean.y.values.tolist() == [10, -2500.5]
    xr.testing.assert_identical(read(CLEAN.replace(old, new)), clean)


def test_encodings(read):
    assert "\xe9" in read(CLEAN.replace("name: y", "name: e\u0301"))
    for codec in ("utf-8-sig", "utf-16"):
        assert read(CLEAN, codec).E.units == "µs"
    assert read(CLEAN, "cp1252", encoding="cp1252").E.units == "µs"
    with pytest.raises(ValueError, match="encoding="):
        read(CLEAN, "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("10", "1,5", "line 9: the key '5'.*decimal comma"),
        ("0, high: 1.5", "0,5, high: 1,5", "line 4: .*decimal comma"),
        ("-2500.5", "-2500,5", "line 10: '-2500,5'.*decimal comma"),
        ("-2500.5", "1_000", "line 10: '1_000'"),
        ("-2500.5", "1e999", "line 10: '1e999'"),
        ("high: 3", "high: 1:30", "line 5: '1:30'"),
        ("symerror: 2", "symerror: two", "line 9: 'two'"),
        ("symerror: 2, ", "", "line 9: .*either symerror or asymerror"),
        ("label: stat", "label: sys,lumi", "'lumi'.*in quotes"),
        ("errors", "error", "the key 'error' is not one of errors, value"),
        ("-2500.5", "1\n    Value: 2", "line 10: the key 'value' is given twice"),
        ("  - value: -2500.5\n", "", "'E' has 2, 'y' has 1"),
        ("- value: -2500.5", "- -2500.5", "'values' must be a list of mappings"),
        ("-2500.5", "[1, 2]", "'value' must be a number or a text"),
        ("independent_variables", "xaxes", "no 'independent_variables' beside 'xaxes'"),
        ("  - value", "\t- value", "line 10: .*tabs"),
        ("-2500.5", "\x1a", "line 10: the character U.001A"),
        ("-2500.5", "!!python/name:math.pi ''", "line 10: the tag .* is not evaluated"),
        ("-2500.5", "&a [*a]", "line 10: .*recursive"),
        ("-2500.5", "{[1]: 2}", "a key is not a text"),
        pytest.param("-2500.5", "[" * 100_000, "line 10: .*nest", id="brackets"),
        pytest.param("-2500.5", "\n      " + "- " * 100_000, "over 40 deep", id="deep"),
        pytest.param(CLEAN, "", "holds no HEPData table", id="empty"),
        pytest.param(CLEAN, "E,y\n1,2", "not in HEPData's YAML format", id="csv"),
    ],
)
def test_faults_are_named(read, old, new, message):
    with pytest.raises(cnp.CnpError, match=message) as caught:
        read(CLEAN.replace(old, new))
    assert "t.yaml" in str(caught.value)


def test_aliases_are_counted_before_they_are_expanded(read):
    levels = [f"k{n}: &a{n} [{f'*a{n - 1}, ' * 10}]" for n in range(1, 12)]
    with pytest.raises(ValueError, match=r"line 8.*CNPTOOLS_MAX_YAML_NODES"):
        read("\n".join(["k: &a0 [1]", *levels, CLEAN]))


def test_the_size_is_limited(read, monkeypatch):
    monkeypatch.setenv("CNPTOOLS_MAX_YAML_BYTES", "100")
    with pytest.raises(ValueError, match="the limit is 100"):
        read(CLEAN)


def test_reading_needs_no_libyaml(read, monkeypatch):
    clean = read(CLEAN)
    monkeypatch.delattr(yaml, "CBaseLoader", raising=False)
    xr.testing.assert_identical(read(CLEAN), clean)
    for bad, message in (("\x1a", "U.001A"), ("[" * 100, "40 deep"), ("@", "not YAML")):
        with pytest.raises(ValueError, match=f"line 10: .*{message}"):
            read(CLEAN.replace("-2500.5", bad))


def test_gzip(read, tmp_path, monkeypatch):
    wanted, packed = read(CLEAN), gzip.compress(CLEAN.encode())
    path = tmp_path / "t.yaml.gz"
    path.write_bytes(packed)
    assert cnp.read_hepdata(path).identical(wanted)
    assert list(cnp.read_submission(path)) == ["t"]
    (tmp_path / "submission.yaml").write_text("name: T\ndata_file: t.yaml.gz\n")
    assert cnp.read_hepdata(tmp_path).equals(wanted)
    path.write_bytes(packed[:-9])
    with pytest.raises(cnp.CnpError, match=r"t\.yaml\.gz cannot be read"):
        cnp.read_hepdata(tmp_path)
    path.write_bytes(gzip.compress(b" " * 10**6))
    monkeypatch.setenv("CNPTOOLS_MAX_YAML_BYTES", "1e5")
    with pytest.raises(cnp.CnpError, match=r"unpacked.*CNPTOOLS_MAX_YAML_BYTES"):
        cnp.read_hepdata(path)


def test_a_bin_from_high_to_low(read):
    assert read(CLEAN.replace("low: 0, high: 1.5", "low: 1.5, high: 0")).identical(
        read(CLEAN)
    )
    with pytest.warns(
        cnp.CnpWarning, match=r"line 5: .* from 1\.5 down to 1\.0 .* overlaps"
    ):
        read(CLEAN.replace("high: 3", "high: 1"))
