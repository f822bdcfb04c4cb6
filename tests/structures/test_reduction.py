import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from ctrldesign.plants.conditions import Initial
from ctrldesign.plants.spacecraft.structure_summary import inertia_kept
from ctrldesign.structures.section import Section
from tests.support.vehicles_with_appendages import (
    BEAM,
    BEAM_EI,
    BEAM_MASS_PER_LENGTH,
    PATCH,
    free_frequencies,
    hinged_panels,
    nearest,
    on_hub,
)

ROOTS = np.array([1.8751041, 4.6940911, 7.8547574])
CANTILEVER = ROOTS**2 * np.sqrt(BEAM_EI / (BEAM_MASS_PER_LENGTH * 4**4))


def roots(function, count, start=0.2):
    grid = np.arange(start, 16, 0.02)
    signs = np.sign([function(each) for each in grid])
    brackets = np.flatnonzero(signs[1:] != signs[:-1])[:count]
    return np.array([brentq(function, grid[i], grid[i + 1], xtol=1e-13) for i in brackets])


def exact_bending(length, mass, rigidity, offset, hub, count, hub_mass=None, tip=(0, 0)):
    """From the beam equation's general solution, with the hub and the tip as its two ends."""

    def determinant(b):
        k = b / length
        squared = k**4 * rigidity / mass

        def at(x, order):
            waves = (1j * k) ** order * np.exp(1j * k * x)
            fading = [(-k) ** order * np.exp(-k * x), k**order * np.exp(k * (x - length))]
            return np.array([waves.real, waves.imag, *fading])

        centre = at(0, 0) - offset * at(0, 1)
        conditions = [
            centre if hub_mass is None else squared * hub_mass * centre - rigidity * at(0, 3),
            squared * hub * at(0, 1) + rigidity * (at(0, 2) - offset * at(0, 3)),
            rigidity * at(length, 2) - squared * tip[1] * at(length, 1),
            rigidity * at(length, 3) + squared * tip[0] * at(length, 0),
        ]
        return np.linalg.det([row / abs(row).max() for row in conditions])

    return (roots(determinant, count) / length) ** 2 * np.sqrt(rigidity / mass)


@pytest.mark.parametrize("seed", range(12))
def test_the_first_free_modes_of_any_beam_in_any_orientation_are_the_exact_ones(seed):
    random = np.random.default_rng(seed)
    length, width, thickness = 10 ** random.uniform([-0.5, -1.5, -3], [1.3, -0.5, -2])
    offset, mass = length * random.uniform(0, 1), 2700 * width * thickness
    hub = mass * length**3 * 10 ** random.uniform(-3, 1)
    hub_mass = mass * length * 10 ** random.uniform(-1, 2) if seed % 2 else None
    along, normal, _ = Rotation.random(rng=random).as_matrix()
    beam = {
        "root": list(offset * along),
        "direction": list(3 * along),
        "normal": list(normal),
        "length": length,
        "width": width,
        "thickness": thickness,
        "density": 2700,
        "youngs_modulus": 70e9,
    }
    found = free_frequencies(on_hub(beam, hub=hub, hub_mass=hub_mass))
    for depth, count in [(thickness, 4), (width, 1)]:
        rigidity, sections = 70e9 * width * thickness * depth**2 / 12, mass * length * depth**2 / 12
        exact = exact_bending(length, mass, rigidity, offset, hub + sections, count, hub_mass)
        assert nearest(found, exact) == pytest.approx(exact, rel=0.005)
        if count == 4:
            assert found[0] == pytest.approx(exact[0], rel=1e-4)


def test_a_tip_mass_with_inertia_gives_the_exact_modes():
    beam = BEAM | {"tip_mass": 15, "tip_inertia": [1, 2, 3], "motions": ["bending"]}
    exact = exact_bending(4, BEAM_MASS_PER_LENGTH, BEAM_EI, 0.3, 23.67, 3, tip=(15, 3))
    assert free_frequencies(on_hub(beam))[:3] == pytest.approx(exact, rel=1e-3)


def test_a_shaft_on_a_free_hub_twists_at_the_roots_of_its_frequency_equation():
    shaft = BEAM | {"torsional_stiffness": 500, "polar_inertia": 2, "motions": ["torsion"]}
    exact = roots(lambda b: 8 * np.sin(b) + 3 * b * np.cos(b), 3) / 4 * np.sqrt(500 / 2)
    assert free_frequencies(on_hub(shaft, hub=3))[:3] == pytest.approx(exact, rel=0.003)


@pytest.mark.parametrize(("ratio", "published"), [(1, 0.1406), (2, 0.229), (10, 0.312)])
def test_a_rectangles_torsion_constant_is_the_tabulated_one(ratio, published):
    section = Section(width=ratio, thickness=1, density=1, youngs_modulus=1, shear_modulus=1)
    assert section.properties().stiffness["torsion"] / ratio == pytest.approx(published, abs=5e-4)


@pytest.mark.parametrize(("motion", "order"), [("bending", 4), ("torsion", 2)])
def test_the_elements_converge_at_their_order(motion, order):
    beam = BEAM | {"torsional_stiffness": 500, "polar_inertia": 2, "motions": [motion], "modes": 2}
    exact = CANTILEVER[1] if motion == "bending" else 1.5 * np.pi / 4 * np.sqrt(250)
    errors = [
        on_hub(beam | {"elements": count}).build().vehicle.modes.frequencies[1] - exact
        for count in (8, 16)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


def test_the_beam_paper_has_its_inertia_and_first_mode():
    vehicle = on_hub(BEAM).build().vehicle
    assert vehicle.inertia[2, 2] == pytest.approx(317.746, abs=0.002)
    assert vehicle.modes.frequencies[0] == pytest.approx(7.803, abs=5e-4)


def test_a_plate_adds_the_inertia_of_a_solid_box():
    mass, sides = BEAM_MASS_PER_LENGTH * 4, np.array([4, 0.02, 0.3])
    box = mass * (sides @ sides - sides**2) / 12 + mass * 2.3**2 * np.array([0, 1, 1])
    assert on_hub(BEAM).build().vehicle.inertia == pytest.approx(np.diag(23.67 + box))


def test_each_cantilever_mode_holds_12_over_b_to_the_fourth_of_the_root_inertia():
    modes = on_hub(BEAM | {"root": [0, 0, 0], "motions": ["bending"]}).build().vehicle.modes
    shares = modes.coupling[:3, 2] ** 2 / (BEAM_MASS_PER_LENGTH * 4**3 / 3)
    assert shares == pytest.approx(12 / ROOTS**4, rel=1e-4)
    assert inertia_kept(modes.structure.fields[0], 3) == pytest.approx(sum(12 / ROOTS**4))


def test_the_hinged_panels_have_their_reference_inertias_and_frequencies():
    vehicle = hinged_panels().build().vehicle
    assert np.diag(vehicle.inertia)[[0, 2]] == pytest.approx([6.28, 96.093], abs=5e-4)
    for found, reference in [
        (vehicle.modes.frequencies, [2.5772, 17.133, 697.4, 155.39, 470.0]),
        (vehicle.free_frequencies(), [8.9845, 19.963, 723.4, 170.02, 475.35]),
    ]:
        assert nearest(found, reference) == pytest.approx(reference, rel=2e-4)


def test_hinge_dampers_give_the_poles_of_two_rigid_links():
    link = {"length": 1, "hinge": {"stiffness": 50, "damping": 4}}
    chain = {key: BEAM[key] for key in ("root", "direction", "normal")} | {
        "segments": [link, {"length": 1, "hinge": {"stiffness": 20}}],
        "mass_per_length": 3,
        "bending_stiffness": 1e7,
    }
    mass = 3 * np.array([[4 / 3, 1 / 2], [1 / 2, 1 / 3]])  # in the two links' own angles
    forces = np.array([[70, -20, 4, 0], [-20, 20, 0, 0]])
    exact = np.linalg.eigvals(np.vstack([np.eye(2, 4, 2), -np.linalg.solve(mass, forces)]))
    poles = np.linalg.eigvals(on_hub(chain, hub=1e9).build().jacobians()[0])
    assert nearest(poles, exact) == pytest.approx(exact, rel=1e-4)


def test_a_steady_torque_bends_the_tip_back_as_beam_theory_says():
    plant = on_hub(BEAM | {"damping": 0.01}).build()
    model = plant.linearize()["tip_deflection_1", "torque_z"]
    load = BEAM_MASS_PER_LENGTH / plant.vehicle.inertia[2, 2]
    exact = -load * (0.3 * 4**4 / 8 + 11 * 4**5 / 120) / BEAM_EI
    assert model(1e-3j).real == pytest.approx(exact, rel=1e-4)


def test_a_patch_curls_the_beam_by_its_moment_over_the_rigidity():
    patch = PATCH | {"start": 0.55, "length": 1.0}
    plant = on_hub(BEAM | {"patches": [patch], "modes": 20, "motions": ["bending"]}).build()
    moment = 63e9 * 125e-12 * 0.0635 * (0.02 + 1.905e-4) / 2
    rigidity = BEAM_EI + 2 * 63e9 * 0.0635 * 1.905e-4 * ((0.02 + 1.905e-4) / 2) ** 2
    response = plant.linearize()["tip_deflection_1", "patch_voltage_1"](1e-3j)
    assert response.real == pytest.approx(moment / rigidity * (4 - 1.05), rel=1e-3)


def test_a_very_heavy_hub_is_a_fixed_one():
    skew = BEAM | {"root": [0.3, 0.2, -0.4]}
    free, fixed = (free_frequencies(on_hub(skew, hub_mass=mass)) for mass in (1e9, None))
    assert free == pytest.approx(fixed, rel=1e-6)


def test_a_free_vehicle_rings_alike_whichever_part_is_called_the_hub():
    """A point hub between two halves of a beam is one free-free beam."""
    half = {"root": [0, 0, 0], "normal": [0, 1, 0], "mass_per_length": 2, "bending_stiffness": 300}
    halves = [
        half | {"direction": [1, 0, 0], "length": 2, "modes": 20},
        half | {"direction": [-1, 0, 0], "length": 3, "modes": 20},
    ]
    exact = (np.array([4.7300408, 7.8532046, 10.9956078]) / 5) ** 2 * np.sqrt(300 / 2)
    found = free_frequencies(on_hub(*halves, hub=1e-6, hub_mass=1e-6))
    assert found[:3] == pytest.approx(exact, rel=1e-4)


def test_typed_modes_come_first_and_move_no_tip():
    typed = {"name": "slosh", "frequency": "9 rad/s", "coupling": [1, 0, 0]}
    plant = on_hub(BEAM, modes=[typed]).build()
    assert plant.vehicle.modes.names[:2] == ["slosh", "appendage 1 bending 1"]
    assert not plant.tip_readings()[0][1][:, 0].any()


def test_only_patches_and_tip_sensors_lengthen_the_measurement():
    wheels = {"layout": "orthogonal", "max_torque": 1, "max_momentum": 5}
    assert len(on_hub(BEAM, wheels=wheels).build().measurements) == 10
    plant = on_hub(BEAM | {"patches": [PATCH], "tip_sensor": True}, wheels=wheels).build()
    assert plant.measurements[10:] == ["patch_current_1", "tip_deflection_1"]
    assert plant.model.inputs == plant.inputs[:3] == ["torque_1", "torque_2", "torque_3"]
    assert len(plant.model.measurements) == 10
    limited = plant.actuation.admissible(ca.DM([9, -9, 0, 900]), ca.DM(plant.rest_state), 0.1)
    assert limited.full().ravel() == pytest.approx([1, -1, 0, 200])


def test_a_start_given_by_slopes_and_twists_puts_the_tips_there():
    plant = hinged_panels().build()
    shape = {"slopes": "[15, -10] deg", "twists": "[10, 5] deg"}
    state = plant.initial_state(Initial(deflection=shape))[plant.modal]
    deflections, twists = (reading @ state for _, reading in plant.tip_readings())
    assert deflections == pytest.approx([0.8 * np.radians(5)] * 2, rel=1e-3)
    assert twists == pytest.approx([np.radians(5)] * 2, rel=0.1)


def test_a_start_given_by_the_tip_holds_the_energy_of_a_tip_force():
    plant = on_hub(BEAM).build()
    state = plant.initial_state(Initial(deflection={"tip": "5 cm"}))[plant.modal]
    energy = np.sum((plant.vehicle.modes.frequencies * state) ** 2) / 2
    assert energy == pytest.approx(3 * BEAM_EI / 4**3 * 0.05**2 / 2, rel=1e-3)
