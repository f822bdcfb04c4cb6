import numpy as np
import pytest

from ctrldesign import Spacecraft, SpecError
from ctrldesign.plants.conditions import Initial
from tests.support.vehicles_with_appendages import BEAM, PATCH, hinged_panels, on_hub, panel

HALVES = {"length": None, "segments": [{"length": 2}, {"length": 2}]}


def key_of(refusal):
    return str(refusal.value).split(":")[0]


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"length": -4}, "length"),
        ({"length": None}, "length"),
        ({"segments": [{"length": 1}]}, "length"),
        ({"thickness": 0}, "thickness"),
        ({"density": None}, "density"),
        ({"youngs_modulus": None}, "youngs_modulus"),
        ({"direction": [0, 0, 0]}, "direction"),
        ({"normal": [-2, 0, 0]}, "normal"),
        ({"elements": 10**6}, "elements"),
        ({"elements": 1, "modes": 9}, "modes"),
        ({"patches": [PATCH | {"start": 3.99}]}, "patches[1].start"),
        ({"patches": [PATCH | {"width": 0.4}]}, "patches[1].width"),
        ({"patches": [PATCH | {"width": 0.2}] * 2}, "patches[2].start"),
        ({"patches": [PATCH | {"start": 1.99}], **HALVES}, "patches[1].start"),
        ({"patches": [PATCH], "motions": ["torsion"]}, "patches"),
        ({"tip_damping": 1, "motions": ["bending"]}, "tip_damping"),
        ({"length": None, "segments": [{"length": -1}]}, "segments[1].length"),
    ],
)
def test_geometry_that_cannot_exist_is_refused_with_its_key(change, key):
    with pytest.raises(SpecError) as refusal:
        on_hub(BEAM | change)
    assert key_of(refusal) == f"appendages[1].{key}"


@pytest.mark.parametrize("key", ["length", "width", "thickness", "density", "youngs_modulus"])
@pytest.mark.parametrize("value", [1e-29, 1e29])
def test_absurd_sizes_are_refused_or_give_finite_numbers(key, value):
    try:
        plant = on_hub(BEAM | {key: value}).build()
    except SpecError as error:
        assert "unit" in str(error)
    else:
        assert np.isfinite(plant.jacobians()[0]).all()


def test_a_whole_inertia_below_that_of_the_appendages_is_refused():
    with pytest.raises(SpecError) as refusal:
        Spacecraft(inertia=[30, 30, 30], torquers={"max_torque": 1}, appendages=[BEAM])
    assert key_of(refusal) == "inertia"


def test_two_clamped_halves_are_the_whole_beam():
    whole, halves = (on_hub(each).build().parameters for each in (BEAM, BEAM | HALVES))
    assert halves == pytest.approx(whole, abs=1e-6)


def test_a_vehicle_survives_being_written_as_a_table():
    settings = on_hub(BEAM | {"patches": [PATCH]}, panel(-1), hub_mass=80)
    again = Spacecraft.read(settings.as_table())
    assert np.array_equal(again.build().parameters, settings.build().parameters)


@pytest.mark.parametrize(
    ("settings", "initial", "key"),
    [
        (on_hub(), {"deflection": {"tip": 0.1}}, "deflection"),
        (on_hub(BEAM), {"deflection": {"tip": 50}}, "deflection.tip"),
        (on_hub(BEAM), {"deflection": {"slopes": "1 deg"}}, "deflection.slopes"),
        (on_hub(BEAM), {"deflection": [{}, {}]}, "deflection"),
        (
            on_hub(BEAM | {"motions": ["bending"]}),
            {"deflection": {"twists": "1 deg"}},
            "deflection.twists",
        ),
        (
            hinged_panels(),
            {"estimate": {"deflection": {"slopes": "[1, 2, 3] deg"}}},
            "estimate.deflection.slopes",
        ),
    ],
)
def test_a_start_that_the_structure_cannot_take_is_refused_with_its_key(settings, initial, key):
    with pytest.raises(SpecError) as refusal:
        settings.build().initial_state(Initial(**initial))
    assert key_of(refusal) == key
