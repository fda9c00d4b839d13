"""What is too large is refused at once, and what is merely odd is read, in little memory."""

import json
import sys

import pytest
from processes import python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs resource limits")

SCRIPT = """
import json, os, resource, sys, threading, warnings
from pathlib import Path
import numpy as np, psutil, xarray as xr
import cnptools as cnp

P, MANY = cnp.Parameter, 10**12
x, fine = xr.DataArray([10.0, 20, 30], dims="e"), np.linspace(0, 1, 10**6)
model = cnp.Model(lambda mu, b: mu * x + b, mu=P(1.0, bounds=(0, None)), b=P(5.0, sigma=1))
analysis, few = cnp.Analysis(model, x + 6, "poisson"), {"mu": [0.5, 1, 2]}
cnp.fit_toys(analysis, 2, seed=1, workers=1)

def nested(leaf):
    for _ in range(2000):
        leaf = {"a": leaf}
    return leaf

def coupled(function):
    ones = xr.DataArray(np.ones(30_000), dims="i")
    model = cnp.Model(function, t=P(ones, sigma=0.1))
    cnp.fit(cnp.Analysis(model, model.predict(), "poisson"))

def endless(read):
    def feed():
        try:
            with open(name, "wb", buffering=0) as stream:
                while True:
                    stream.write(b"1,2\\n" * 10_000)
        except BrokenPipeError:
            pass
    os.mkfifo(name := read.__name__)
    threading.Thread(target=feed, daemon=True).start()
    read(name)

def long_label(quote, **options):
    rows = "".join(f"d{n},2\\n" for n in range(50_000))
    Path("long.csv").write_text(f"d,n\\n{quote}{'L' * 500_000}{quote},1\\n{rows}")
    cnp.write_root("long.root", cnp.read_table("long.csv", **options), overwrite=True)
    return len(cnp.read_root("long.root").d.values[0])

def warned(call):
    with warnings.catch_warnings(record=True) as caught:
        call()
    return caught[0].message

room = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (room, room))
resource.setrlimit(resource.RLIMIT_CPU, (200, 200))
outcomes = {}
for call in sys.argv[1:]:
    try:
        outcomes[call] = str(eval(call))
    except Exception as error:
        outcomes[call] = f"{isinstance(error, cnp.CnpError)} {error!r}"
print(json.dumps(outcomes))
"""

RUN, BINS = "CNPTOOLS_MAX_RUN_NUMBERS", "CNPTOOLS_MAX_BINS"
DENSE, DEEP = "CNPTOOLS_MAX_DENSE_ROWS", "limit of 100 levels"
REFUSED = {
    "cnp.fit_toys(analysis, MANY, seed=1)": RUN,
    "cnp.fit_toys(analysis, 10**9, seed=1, workers=1)": RUN,
    "cnp.draw_toys(analysis, 10**9, seed=1)": RUN,
    "cnp.hypothesis_test(analysis, {'mu': 0}, n=MANY, seed=1)": RUN,
    "cnp.cls_limits(analysis, few, n=MANY, seed=1)": RUN,
    "cnp.feldman_cousins(analysis, {'mu': fine}, 10**6, seed=1)": RUN,
    "cnp.scan(analysis, {'mu': fine, 'b': fine})": BINS,
    "cnp.scan(analysis, {'mu': range(MANY)})": BINS,
    "cnp.read_events('any.root', bins={'e': range(MANY)})": BINS,
    "cnp.fit(analysis, starts={'mu': fine, 'b': fine})": BINS,
    "coupled(lambda t: t.mean() * x)": DENSE,
    "coupled(lambda t: t / t.mean())": DENSE,
    "cnp.write_root('deep.root', nested(x))": DEEP,
    "cnp.write_root('deep.root', {'a/' * 2000 + 'a': x})": DEEP,
    "cnp.write_hepdata('deep.zip', nested(x))": DEEP,
    "cnp.write_report('deep.html', nested(x))": DEEP,
    "cnp.Analysis(model, nested(x))": DEEP,
    "endless(cnp.read_table)": "CNPTOOLS_MAX_TEXT_BYTES",
    "endless(cnp.read_matrix)": "CNPTOOLS_MAX_TEXT_BYTES",
    "endless(cnp.read_hepdata)": "CNPTOOLS_MAX_YAML_BYTES",
}
DONE = {
    "long_label('')": "500000",
    "long_label('\"', index='d')": "500000",
    "warned(lambda: cnp.write_root('a.root', x.assign_attrs(a=nested(1))))": DEEP,
}


@pytest.mark.slow
def test_each_route(tmp_path):
    limits = {"CNPTOOLS_MAX_TEXT_BYTES": "1e7", "CNPTOOLS_MAX_YAML_BYTES": "1e7"}
    run = python(
        *("-c", SCRIPT, *REFUSED, *DONE),
        folder=tmp_path,
        OPENBLAS_NUM_THREADS="1",
        **limits,
    )
    assert run.returncode == 0, run.stderr
    outcomes = json.loads(run.stdout)
    for call, wanted in (REFUSED | DONE).items():
        assert wanted in outcomes[call], call
        assert outcomes[call].startswith("True") == (call in REFUSED), call
    assert not list(tmp_path.glob("deep*"))
