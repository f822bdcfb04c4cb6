"""A study's results as a user's program reads them: from results.json."""

import json
import tempfile
from pathlib import Path

import ctrldesign


def document_of(results):
    with tempfile.TemporaryDirectory() as folder:
        results.write(folder, report=False)
        return json.loads((Path(folder) / "results.json").read_text())


def studied(spec, **options):
    """`spec` holds the arguments of `Problem`, and `options` those of its `run`."""
    return document_of(ctrldesign.Problem(**spec).run(**options))
