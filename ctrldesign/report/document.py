"""The report's order, and its typesetting."""

from __future__ import annotations

import json
import platform
from importlib.resources import files
from pathlib import Path

import matplotlib as mpl
import typst

from ctrldesign.export.records import versions
from ctrldesign.report import campaigns, figures, flights, summary
from ctrldesign.report.blocks import heading, of_evidence, page_break, paragraph
from ctrldesign.report.designs import design_pages
from ctrldesign.verification.findings import Findings


def pdf(findings: Findings) -> bytes:
    palette = figures.colours(list(findings.study.controllers))
    libraries = ", ".join(f"{name} {number}" for name, number in versions().items())
    with figures.style():
        blocks = [
            *summary.first_page(findings, palette),
            *campaigns.pass_rates(findings, palette),
            *summary.remarks(findings),
            *summary.source(findings, palette),
            page_break(),
            *flights.scenario_pages(findings, palette),
            *design_pages(findings, palette),
            heading("The plant"),
            *of_evidence(findings.plant.describe()),
            *flights.every_run(findings, palette),
            heading("Provenance"),
            paragraph(f"SHA-256 of the spec: {findings.digest}", small=True),
            paragraph(f"{libraries}, Python {platform.python_version()}.", small=True),
        ]
    content = {"title": findings.study.title, "digest": findings.digest[:12], "blocks": blocks}
    return typst.compile(  # type: ignore[misc]
        files(__package__).joinpath("template.typ").read_bytes(),
        sys_inputs={"content": json.dumps(content)},
        font_paths=[str(Path(mpl.get_data_path(), "fonts", "ttf"))],
    )
