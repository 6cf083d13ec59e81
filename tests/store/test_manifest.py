import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from dfa_dask import ConvergenceWarning, DataWarning, InputError, load_model
from dfa_dask.core.manifest import Manifest

FIXTURES = Path(__file__).parent / "models"


def stored_json(folder):
    return json.loads((folder / "model.json").read_text())


def edited(tmp_path, edit):
    folder = shutil.copytree(FIXTURES / "v1-kernel", tmp_path / "edited")
    edit(entries := stored_json(folder))
    (folder / "model.json").write_text(json.dumps(entries))
    return folder


@pytest.mark.parametrize("method", ["kernel", "static", "pooled"])
def test_the_typed_fields_alone_give_the_stored_text(method):
    folder = FIXTURES / f"v1-{method}"
    manifest = replace(Manifest.from_json(stored_json(folder)), stored={})
    assert json.dumps(manifest.as_json(), indent=1) == (folder / "model.json").read_text()


def test_unknown_keys_survive_at_any_depth(tmp_path):
    def annotate(entries):
        for where in (entries, entries["window"], entries["selection"][0], entries["parts"][0], entries["settings"]):
            where["owner"] = ["finance"]

    folder = edited(tmp_path, annotate)
    model = load_model(folder)
    model.info["owner"].append("a copy")
    assert json.dumps(model.info) == json.dumps(stored_json(folder))
    model.save(tmp_path / "copy", report=False)
    assert json.dumps(stored_json(tmp_path / "copy") | {"files": 0}) == json.dumps(stored_json(folder) | {"files": 0})


@pytest.mark.parametrize("key", ["files", "window", "rank", "parts", "settings", "selection"])
@pytest.mark.parametrize("damage", [dict.pop, lambda entries, key: entries.update({key: None})], ids=["gone", "null"])
def test_a_damaged_entry_is_reported(tmp_path, key, damage):
    with pytest.raises(InputError, match=r"damaged.*model\.json lacks an entry"):
        load_model(edited(tmp_path, lambda entries: damage(entries, key)))


def test_an_unknown_method_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"'later'.*Upgrade"):
        load_model(edited(tmp_path, lambda entries: entries.update(method="later")))


@pytest.mark.parametrize(
    ("converged", "transformed", "last"),
    [(True, False, DataWarning), (False, False, ConvergenceWarning), (False, True, DataWarning)],
)
def test_a_warnings_category_follows_from_the_facts_and_not_its_text(converged, transformed, last):
    entries = stored_json(FIXTURES / "v1-kernel")
    entries["selection"][0]["converged"] = converged
    entries |= {"warnings": ["Customer 'did not converge' has 9% of all events", "Other"], "transformed": transformed}
    assert [warning.category for warning in Manifest.from_json(entries).warnings] == [DataWarning, last]
