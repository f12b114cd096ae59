"""What was stored in every format still opens, whole. Never rewrite the files in ``stored/``."""

import gzip
import pickle
import pickletools
import subprocess
import sys
import warnings
from importlib import import_module

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone

from skmi import Draws, LGCFImputer, _stored
from skmi.analysis import Cox
from tests.cases import IMPUTERS
from tests.store import STORED, results_of

# Text is stored as objects by pandas 2 and as strings by pandas 3.
LOOSE_DTYPES = {"check_dtype": False, "check_index_type": False, "check_column_type": False}


def stored(pattern):
    paths = sorted(STORED.glob(f"*/{pattern}"))
    return pytest.mark.parametrize(
        "path", paths, ids=lambda path: f"{path.parent.name}/{path.name}"
    )


@stored("*.pickle.gz")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore::skmi.exceptions.DataWarning")
def test_a_stored_model_gives_what_it_gave(path):
    then = pickle.loads(gzip.decompress(path.read_bytes()))
    assert repr(clone(then["model"], safe=False))
    now = results_of(then["model"], then["rows"]) if then["results"] else {}
    for name, result in then["results"].items():
        assert_frame_equal(pd.DataFrame(now[name]), pd.DataFrame(result), rtol=1e-6, **LOOSE_DTYPES)


@stored("long.*")
def test_a_stored_long_table_gives_what_it_gave(path):
    long = pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
    draws = Draws.from_long(long)
    assert_frame_equal(draws.to_long(), long, **LOOSE_DTYPES)
    pooled = draws.pool(Cox(["age", "marker", "site"])).summary()
    assert_allclose(pooled, pd.read_csv(path.with_name("pooled.csv"), index_col=0), rtol=1e-6)


def test_the_current_format_has_a_stored_model_of_every_imputer():
    found = {path.name for path in (STORED / f"format_{_stored.FORMAT_VERSION}").iterdir()}
    assert found >= {f"{case.name}.pickle.gz" for case in IMPUTERS}


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(_stored, "FORMAT_VERSION", _stored.FORMAT_VERSION + 1)
        from_the_future = pickle.dumps(LGCFImputer())
    with pytest.raises(ValueError, match="Upgrade skmi"):
        pickle.loads(from_the_future)


def test_pickles_name_only_public_classes():
    names = set()
    for path in (STORED / f"format_{_stored.FORMAT_VERSION}").glob("*.pickle.gz"):
        with warnings.catch_warnings(action="ignore"):
            model = pickle.loads(gzip.decompress(path.read_bytes()))["model"]
        # Protocol 3 spells out each class in one opcode.
        opcodes = pickletools.genops(pickle.dumps(model, protocol=3))
        names |= {argument for opcode, argument, _ in opcodes if opcode.name == "GLOBAL"}
    ours = [name.split() for name in names if name.startswith("skmi")]
    assert len(ours) > 15
    for module, name in ours:
        assert "._" not in module and name in import_module(module).__all__


def test_format_1_opens_before_skmi_is_imported():
    code = "import gzip,pickle,sys;print(pickle.load(gzip.open(sys.argv[1]))['model'].verbose)"
    path = STORED / "format_1" / "constraints.pickle.gz"
    assert (
        subprocess.check_output([sys.executable, "-W", "ignore", "-c", code, path]).strip() == b"0"
    )
