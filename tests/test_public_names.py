import cnptools as cnp


def test_every_public_name_loads_and_is_documented():
    assert sorted(cnp._MODULES) == sorted(cnp.__all__)
    for name in cnp.__all__:
        assert getattr(cnp, name).__name__ == name
        assert getattr(cnp, name).__doc__
    assert not hasattr(cnp, "fitt")
