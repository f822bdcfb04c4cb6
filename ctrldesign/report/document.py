"""The report's order, and its typesetting."""

from __future__ import annotations

import json
import platform
from collections.abc import Sequence
from importlib.resources import files

import typst

from ctrldesign.export.records import versions
from ctrldesign.progress import activity
from ctrldesign.report import campaigns, flights, source, summary
from ctrldesign.report.blocks import Block, contents, heading, label, of_evidence, paragraph
from ctrldesign.report.designs import design_pages
from ctrldesign.report.figures import canvas
from ctrldesign.report.lettering import lettered, strings_in
from ctrldesign.report.residuals import residual_pages
from ctrldesign.report.traceability import traceability
from ctrldesign.verification.execution.findings import Findings

_SHORT = 4  # rows: a table this small is quicker to repeat than to look up


def pdf(findings: Findings) -> bytes:
    palette = canvas.colours(list(findings.study.controllers))
    typed = list(strings_in(findings.study.as_table()))
    with canvas.style(typed), activity("drawing figures"):
        blocks = [
            *summary.first_page(findings, palette),
            *campaigns.pass_rates(findings, palette),
            *source.conclusions(findings),
            contents(),
            *summary.remarks(findings),
            *traceability(findings, palette),
            *source.pages(findings, palette),
            *flights.scenario_pages(findings, palette),
            *residual_pages(findings, palette),
            *design_pages(findings, palette),
            heading("The plant"),
            *of_evidence(findings.plant.describe()),
        ]
    return typeset(findings.study.title, findings.digest, blocks, typed)


def typeset(title: str, digest: str, blocks: Sequence[Block], typed: Sequence[str]) -> bytes:
    """These blocks as a PDF that ends with where it came from.

    `digest` is the spec's SHA-256, and `typed` has every name and sentence in the spec.
    """
    libraries = ", ".join(f"{name} {number}" for name, number in versions().items())
    provenance = [
        heading("Provenance"),
        paragraph(f"SHA-256 of the spec: {digest}", small=True),
        paragraph(f"{libraries}, Python {platform.python_version()}.", small=True),
    ]
    content = {"title": title, "digest": digest[:12], "blocks": _linked([*blocks, *provenance])}
    content, fonts = lettered(content, typed)
    return typst.compile(
        files(__package__).joinpath("template.typ").read_bytes(),
        sys_inputs={"content": json.dumps(content | {"plain_title": title})},
        font_paths=fonts,
    )


def _linked(blocks: Sequence[Block]) -> list[Block]:
    """A repeated table or figure becomes a reference to the first. References to nothing are dropped."""
    kept, first, targets = [], dict[str, str](), dict[str, str]()
    for place, block in enumerate(blocks):
        if block["kind"] in ("table", "figure"):
            own = block["label"] = block["label"] or label(place)
            small = block["kind"] == "table" and len(block["rows"]) <= _SHORT
            content = own if small else block.get("svg") or repr([block["header"], block["rows"]])
            targets[own] = first.setdefault(content, own)
            if targets[own] != own:
                block = paragraph(f"{block['title']}: the same as in", see=[own])
        elif block["kind"] == "paragraph" and block.get("label"):
            targets[block["label"]] = block["see"][0]
        for alias in block.get("aliases", []):
            targets[alias] = targets[block.get("label") or block["see"][0]]
        kept.append(block)
    for block in kept:
        for item in [block, *(cell for row in block.get("rows", []) for cell in row)]:
            if "see" in item:
                found = (targets[each] for each in item["see"] if each in targets)
                item["see"] = list(dict.fromkeys(targets.get(each, each) for each in found))
    return kept
