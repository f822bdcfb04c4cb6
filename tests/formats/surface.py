"""The public surface as a list of facts, one a line: python -m tests.formats.surface"""

import dataclasses
import inspect
import json
import re
import tempfile
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import typer
from pydantic import BaseModel
from typer.testing import CliRunner

import ctrldesign
from ctrldesign.cli import app

SPEC = Path(__file__).parent / "1" / "spec.toml"


def keys(value, above=""):
    """The path of every key in a JSON document."""
    if isinstance(value, dict):
        return {each for name, inner in value.items() for each in keys(inner, f"{above}.{name}")}
    if isinstance(value, list):
        return {above, *(each for inner in value for each in keys(inner, above))}
    return {above}


def surface():
    with tempfile.TemporaryDirectory() as folder:
        problem = ctrldesign.load(SPEC)
        results = problem.run(only="pd")
        results.write(folder, report=False)
        written = json.loads(Path(folder, "results.json").read_text())
        for flags in (["--out", f"{folder}/c"], ["--fmu", "--out", f"{folder}/fmu"]):
            done = CliRunner().invoke(app, ["export", str(SPEC), "pd", *flags])
            assert done.exit_code == 0, done.output
        header = Path(folder, "c", "ctrl_pd.h").read_text()
        with zipfile.ZipFile(next(Path(folder, "fmu").glob("*.fmu"))) as fmu:
            description = ElementTree.fromstring(fmu.read("modelDescription.xml"))
    return sorted(
        {
            *_python(problem, results),
            *_commands(),
            *_spec_keys(),
            *(f"results.json {key}" for key in keys(written)),
            *_header(header),
            *_fmu_variables(description),
        }
    )


def _python(problem, results):
    for name in ctrldesign.__all__:
        yield f"python {name}"
        thing = getattr(ctrldesign, name)
        if inspect.isclass(thing) and issubclass(thing, BaseModel):
            yield from (f"python {name}({key}=)" for key in thing.model_fields)
        elif inspect.isclass(thing) and issubclass(thing, Exception):
            yield from (f"python {name} is a {base.__name__}" for base in thing.__mro__[1:-2])
        elif name not in ("Controller", "Results"):  # these are handed out, never built
            yield from _signature(name, thing)
    import control

    generalised = control.ss(-1, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    handed_out = {
        "problem": problem,
        "controller": problem.design("pd"),
        "results": results,
        "run": results.runs[0],
        "verdict": results.requirements[0],
        "campaign": results.campaigns[0],
        "shaper": ctrldesign.input_shaper([1.0]),
        "hinfsyn()": ctrldesign.hinfsyn(generalised, 1, 1),
    }
    for label, thing in handed_out.items():
        names = {*dir(thing), *(f.name for f in _fields(thing))}
        for name in names:
            if not name.startswith("_") or name in ("__call__", "__getitem__"):
                yield f"python {label}.{name}"
                if inspect.ismethod(member := getattr(thing, name)):
                    yield from _signature(f"{label}.{name}", member)
    yield from _signature("problem.plant.linearize", problem.plant.linearize)


def _fields(thing):
    return dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()


def _signature(name, function):
    """A new optional parameter adds a fact. Any other change takes one away."""
    parameters = list(inspect.signature(function).parameters.values())
    required = [each.name for each in parameters if each.default is each.empty]
    yield f"python {name} needs ({', '.join(required)})"
    for place, each in enumerate(parameters):
        where = "keyword" if each.kind is each.KEYWORD_ONLY else f"argument {place + 1}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"python {name} {where}: {each.name}{default}"


def _commands():
    for name, command in typer.main.get_command(app).commands.items():
        required = [each.name for each in command.params if each.required]
        yield f"command {name} needs ({', '.join(required)})"
        yield from (f"command {name} {flag}" for each in command.params for flag in each.opts)


def _spec_keys():
    schema = json.loads(CliRunner().invoke(app, ["schema"]).stdout)

    def walk(node, path):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        for option in node.get("anyOf", []):
            yield from walk(option, path)
        for inner in (node.get("items"), node.get("additionalProperties")):
            if isinstance(inner, dict):
                yield from walk(inner, path)
        yield from (f"spec {path} = {value}" for value in node.get("enum", []))
        table = node.get("properties", {})
        tags = (table.get(key, {}) for key in ("kind", "method"))
        tag = next((f"[{each['const']}]" for each in tags if "const" in each), "")
        for key, field in table.items():
            yield f"spec {path}{tag}.{key}"
            yield from walk(field, f"{path}{tag}.{key}")

    return walk(schema, "")


def _header(text):
    """Macros by name, and the status codes, public fields and prototypes in full."""
    text = re.sub(r"// The rest is private\..*?\} ", "} ", text, flags=re.DOTALL)
    text = re.sub(r"//.*", "", text)
    yield from (f"C #define {name}" for name in re.findall(r"#define (\w+)", text))
    yield from (f"C {each}" for each in re.findall(r"CTRL_PD_\w+ = \d+", text))
    for statement in re.findall(r"^ *((?:const|double|long|void|int|\} ctrl)[^;]*);", text, re.M):
        yield "C " + re.sub(r"\[.*?\]", "[]", " ".join(statement.split()))


def _fmu_variables(description):
    for each in description.iter("ScalarVariable"):
        yield "FMU {causality} {name} = {valueReference}".format(**each.attrib)


if __name__ == "__main__":
    print("\n".join(surface()))
