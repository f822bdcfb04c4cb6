"""Finite-element models from files, against closed forms and against the same beam's geometry."""

import sys

import numpy as np
import pytest
from pyyeti import nastran
from pyyeti.nastran import op4
from scipy.io import savemat
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import ctrldesign
from ctrldesign import SpecError
from ctrldesign.structures.imported import nastran_text
from tests.support import finite_elements as fe

SI, MM = {"length": "m", "mass": "kg"}, {"length": "mm", "mass": "t"}
HUB = {"hub_inertia": [5, 6, 7], "torquers": {"max_torque": 1}}
BEAM = {
    "length": fe.LENGTH,
    "mass_per_length": fe.LINE_MASS,
    "polar_inertia": fe.POLAR,
    "bending_stiffness": fe.BENDING,
    "edgewise_stiffness": fe.EDGEWISE,
    "torsional_stiffness": fe.TORSION,
    "elements": 20,
    "modes": 8,
    "damping": 0.01,
}
MASS = fe.LINE_MASS * fe.LENGTH
M, K = fe.reduced([0], 8)
HERTZ = np.sqrt(np.diag(K)[6:]) / (2 * np.pi)
F06 = fe.f06_text(M[:6, :6], HERTZ, M[6:, :6])

# The beam runs from (300, 400, 0) to (2300, 400, 0) mm, and is held at both ends and the middle.
# Grid 5 is in a cylinder about z, grid 9 in a frame whose x is the basic y, and grid 20 on a sphere
# round the point (2300, 0, -300).
AXES = [
    np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]).T,
    np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]]).T,
    np.array([[0, 0.8, 0.6], [0, 0.6, -0.8], [-1, 0, 0]]).T,
]
HELD = fe.reduced([0, 10, 20], 6, AXES, 1e-3, 1e3)
SYSTEMS = """\
CORD2C,1,,0.,0.,0.,0.,0.,1.
,1.,0.,0.
CORD2R         2       0   1300.      0.      0.   1300.      0.      1.+A
$ a comment, between the lines of one card
+A         1300.      1.      0.
cord2s,3,2,0.,-1.+3,-300.,0.,-1.+3,0.,+
+,0.,-2.+3,-300.
"""
GRIDS = """\
GRID*,20,3,500.,53.13010235415598
*,90.,3
GRID*                  5               1  5.00000000D+02  53.13010235416
*                     0.               1
GRID\t9\t2\t400.\t0.\t0.\t2
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name, content):
    if isinstance(content, str):
        with open(name, "w") as file:  # noqa: PTH123
            file.write(content)
    elif name.endswith(".mat"):
        savemat(name, content)
    else:
        op4.write(name, content)
    return name


def cantilever(matrices=None, name="beam.mat", **keys):
    file = written(name, matrices or {"M": M, "K": K})
    return {"matrices": file, "interface": [0, 0, 0], "units": SI, "damping": 0.01} | keys


def held(bulk=SYSTEMS + GRIDS, matrices=HELD):
    file = written("held.op4", dict(zip(["mxx", "kxx"], matrices, strict=True)))
    return {"matrices": file, "grids": written("held.asm", bulk), "units": MM}


def printed(text=F06, **keys):
    return {"matrices": written("beam.f06", text), "units": SI, "damping": 0.01} | keys


def weighed(matrix):
    title = "O U T P U T   F R O M   G R I D   P O I N T   W E I G H T   G E N E R A T O R\n"
    rows = "".join(f" * {' '.join(f'{each:.6E}' for each in row)} *\n" for row in matrix)
    return f"{title}0   REFERENCE POINT =   0\n M O\n{rows}"


def model(keys):
    return ctrldesign.Component(**keys).build(1).model


def plant(**keys):
    return ctrldesign.Problem(ctrldesign.Spacecraft(**HUB | keys)).plant


def rates(vehicle):
    """The body rates' response to the torques, from below the first mode to beyond the fifth."""
    return vehicle.linearize()(1j * np.array([0.5, 9, 14, 30, 70, 150]))[3:6]


def test_a_cantilever_has_the_textbooks_frequency_and_effective_masses():
    found = model(cantilever(modes=1))
    assert found.frequencies == pytest.approx(3.516015 * np.sqrt(400 / 3) / 4, rel=1e-6)
    shares = np.diag(found.effective_mass) / [1, MASS, 1, 1, 1, MASS * fe.LENGTH**2 / 3]
    assert shares == pytest.approx([0, 0.6131, 0, 0, 0, 0.9707], abs=1e-4)


@pytest.mark.parametrize("hub_mass", [None, 4.0])
@pytest.mark.parametrize("source", [cantilever, printed])
def test_a_placed_component_moves_the_hub_as_the_same_beam_by_geometry_does(source, hub_mass):
    turn, root = Rotation.from_euler("ZYX", [40, -25, 70], degrees=True), [0.3, -0.5, 0.2]
    attitude = {"yaw": "40 deg", "pitch": "-25 deg", "roll": "70 deg"}
    along, normal, _ = turn.as_matrix().T
    same = BEAM | {"root": root, "direction": along, "normal": normal}
    other = BEAM | {"root": [-0.4, 0, 0], "direction": [-1, 0, 0], "normal": [0, 0, 1]}
    component = source(origin=root, attitude=attitude)
    for beside in ([], [other]):
        imported = plant(components=[component], appendages=beside, hub_mass=hub_mass)
        derived = plant(appendages=[*beside, same], hub_mass=hub_mass)
        assert rates(imported) == pytest.approx(rates(derived), rel=1e-4, abs=1e-7)


def test_grids_in_systems_of_their_own_give_the_beams_mass_and_modes():
    found = model(held())
    centre = np.array([1.3, 0.4, 0])
    own = np.diag([fe.POLAR * fe.LENGTH, *[MASS * fe.LENGTH**2 / 12] * 2])
    assert found.mass == pytest.approx(MASS)
    assert found.first_moment == pytest.approx(MASS * centre)
    moved = MASS * (centre @ centre * np.eye(3) - np.outer(centre, centre))
    assert found.inertia == pytest.approx(own + moved, abs=1e-7)
    # Each half is a beam of 1 m, clamped at both ends.
    bending = np.isclose(found.frequencies, 22.3733 * np.sqrt(400 / 3), rtol=1e-4)
    assert np.sum(found.participation[bending, 1] ** 2) / MASS == pytest.approx(0.6903, abs=2e-4)


@pytest.mark.parametrize(
    ("cards", "order"),
    [
        ("SPOINT,1,THRU,4\nSPOINT,30,31\n", [*range(18, 22), *range(18), 22, 23]),
        ("SECONCT,7,0\n,20,20,5,5,9,9\n,31,THRU,36,31,THRU,36\n", np.r_[12:18, :12, 18:24]),
        ("GRID,99,,1.,2.,3.\nBSET1,123456,5,9,20\n", range(24)),
        ("EXTRN,9,123456,31,0,THRU,36,5,123456\n,20,123456\n", np.r_[6:12, 18:24, :6, 12:18]),
    ],
)
def test_the_rows_may_stand_in_any_order_that_the_bulk_data_states(cards, order):
    expected = model(held())
    found = model(held(SYSTEMS + GRIDS + cards, [each[np.ix_(order, order)] for each in HELD]))
    assert found.rigid_mass == pytest.approx(expected.rigid_mass, abs=1e-9)
    assert found.frequencies == pytest.approx(expected.frequencies)


def test_a_system_may_be_defined_by_grids_and_chosen_by_grdset():
    bulk = "GRDSET,,,,,,4\nGRID,1\nGRID,2,,0.,0.,1.\nGRID,3,,0.,1.\nCORD1R,4,1,2,3\nASET,1,123456\n"
    matrices = dict(zip("MK", fe.reduced([0], 8, [AXES[1]]), strict=True))
    found = model(cantilever(matrices, interface=None, grids=written("root.bdf", bulk)))
    assert found.rigid_mass == pytest.approx(M[:6, :6], abs=1e-7)


@pytest.mark.parametrize("form", ["E", "D", "<", ">", "bigmat", "nonbigmat", "struct", "mixed"])
def test_every_form_of_the_matrices_gives_the_same_model(form):
    pair = {"MAA": M, "KAA": K}
    if form in "ED":
        keys = cantilever(fe.op4_text({"BAA": 0 * M} | pair, form), "beam.op4")
    elif form == "struct":
        keys = cantilever({"cb": {"mass": M, "stiffness": K}})
    elif form == "mixed":  # modal rows that are not normalised, and an unused one
        t = block_diag(np.eye(6), np.triu(np.ones((8, 9))) * (np.arange(9) < 8))
        keys = cantilever({"M": t.T @ M @ t, "K": t.T @ K @ t})
    else:
        keys = cantilever(pair, "beam.op4")
        op4.write("beam.op4", pair, **{"endian" if form in "<>" else "sparse": form})
    found = model(keys)
    assert found.frequencies == pytest.approx(2 * np.pi * HERTZ)
    assert found.effective_mass == pytest.approx(M[:6, 6:] @ M[6:, :6], abs=1e-6)


@pytest.mark.parametrize("padding", [1, 2, 300])
def test_nuls_in_a_title_or_at_the_end_of_a_file_are_blanks(padding):
    nuls = "\0" * padding
    op4_text = fe.op4_text({"MXX": M, "KXX": K})
    assert model(printed(F06.replace("BEAM", f"BEAM{nuls}", 1))).mass == pytest.approx(MASS)
    assert model(cantilever(op4_text + nuls, "beam.op4")).mass == pytest.approx(MASS)
    assert model(held(SYSTEMS + GRIDS + nuls)).mass == pytest.approx(MASS)


def test_factors_about_a_grid_are_moved_to_the_basic_origin():
    text = F06.replace("REFERENCE POINT AT ORIGIN OF", "AT REFERENCE POINT   12   IN")
    found = model(printed(text, grids=written("root.bdf", "GRID,12,,1.,0.,0.\n")))
    assert found.inertia[2, 2] == pytest.approx(fe.LINE_MASS * (3**3 - 1) / 3)
    with pytest.raises(SpecError, match="about grid 12"):
        model(printed(text))


@pytest.mark.parametrize(("echo", "mass"), [("PARAM   WTMASS  .001\n", 1.25 * MASS), ("", MASS)])
def test_the_weight_generator_adds_the_fixed_mass_only_if_its_scale_is_known(echo, mass):
    whole = 1000 * (M[:6, :6] + np.diag([MASS / 4] * 3 + [0] * 3))
    assert model(printed(echo + weighed(whole) + F06)).mass == pytest.approx(mass, rel=1e-6)


def test_a_plate_that_moves_only_out_of_its_plane_has_the_weight_generators_mass():
    free = np.array([0, 0, 1, 1, 1, 0])  # AUTOSPC has taken the rest
    plate = fe.f06_text(M[:6, :6] * np.outer(free, free), HERTZ, M[6:, :6] * free)
    found = model(printed(weighed(M[:6, :6]) + plate))
    assert found.mass == pytest.approx(MASS, rel=1e-6)
    assert found.inertia[2, 2] == pytest.approx(MASS * fe.LENGTH**2 / 3, rel=1e-6)
    with pytest.raises(SpecError, match="PARAM,GRDPNT,0"):
        model(printed(plate))


def test_a_run_in_pounds_of_weight_has_its_masses_in_slinches():
    text = weighed(M[:6, :6] / 0.00259) + F06
    found = model(printed(text, units={"length": "in", "mass": "slinch"}))
    assert found.mass == pytest.approx(175.1268 * MASS, rel=1e-6)
    with pytest.raises(SpecError, match=r'units\.mass: .*"slinch"'):
        model(printed(text, units={"length": "in", "mass": "lb"}))


@pytest.mark.parametrize("case", [str, str.upper])
def test_units_that_contradict_the_head_of_the_deck_are_refused(case):
    head = case("$*    ... LENGTH : mm\n$*    ... MASS   : kilogram (kg)\n")
    found = model(printed(head + F06, units={"length": "millimetre", "mass": "kg"}))
    assert found.mass == pytest.approx(MASS, rel=1e-6)
    with pytest.raises(SpecError, match=r'units\.length: .*beam\.f06.*"mm"'):
        model(printed(head + F06))
    with pytest.raises(SpecError, match=r'units\.mass: .*held\.asm.*"kg"'):
        model(held(head + SYSTEMS + GRIDS))
    scaled = model(held(head + "PARAM,WTMASS,.001\n" + SYSTEMS + GRIDS))
    assert scaled.mass == pytest.approx(MASS)


def rounded(matrices, size, rows=6):
    """With rounding in the interface's block of the stiffness, which should be zero."""
    mass, stiffness = matrices
    noise = np.zeros_like(stiffness)
    noise[:rows, :rows] = size * np.random.default_rng(1).normal(size=(rows, rows))
    return {"M": mass, "K": stiffness + noise}


@pytest.mark.parametrize(("units", "length", "mass"), [(SI, 1, 1), (MM, 1e-3, 1e3)])
@pytest.mark.parametrize("modes", [1, 8])
def test_rounding_where_the_stiffness_should_be_zero_is_no_asymmetry(units, length, mass, modes):
    matrices = rounded(fe.reduced([0], modes, None, length, mass), 1e-4)
    found = model(cantilever(matrices, units=units))
    assert found.frequencies[0] == pytest.approx(3.516015 * np.sqrt(400 / 3) / 4, rel=1e-6)
    assert found.mass == pytest.approx(MASS)


def test_rounding_where_a_rod_has_no_inertia_is_neither_asymmetry_nor_a_spring():
    matrices = rounded(fe.reduced([0], 1), 1e-3)
    matrices["M"][3, 3], matrices["M"][3, 4], matrices["M"][4, 3] = 0, 2e-7, -1e-7
    assert model(cantilever(matrices)).inertia[2, 2] == pytest.approx(MASS * fe.LENGTH**2 / 3)


@pytest.mark.parametrize(("units", "length", "mass"), [(SI, 1, 1), (MM, 1e-3, 1e3)])
@pytest.mark.parametrize(("row", "column"), [(0, 1), (1, 5), (4, 5), (1, 6), (6, 7)])
def test_a_wrong_entry_is_found_in_any_block_and_any_units(units, length, mass, row, column):
    m, k = fe.reduced([0], 8, None, length, mass)
    wrong = np.zeros_like(m)
    wrong[row, column] = 0.05 * np.sqrt(m[row, row] * m[column, column])
    place = rf"not symmetric: row {row + 1}, column {column + 1} .* Check how"
    with pytest.raises(SpecError, match=f"stiffness matrix is {place}"):
        model(cantilever({"M": m, "K": k + k[6, 6] * wrong}, units=units))
    with pytest.raises(SpecError, match=f"mass matrix is {place}"):
        model(cantilever({"M": m + wrong, "K": k}, units=units))


@pytest.mark.parametrize("triangle", [np.triu, np.tril])
def test_a_triangle_of_the_stiffness_is_named_as_one(triangle):
    with pytest.raises(SpecError, match=r"stiffness matrix is not symmetric.*not a triangle"):
        model(held(matrices=[HELD[0], triangle(HELD[1])]))


def test_a_very_stiff_mode_does_not_hide_a_triangle():
    m, k = fe.reduced([0], 3)
    k[6, 7], k[8, 8] = 0.1 * k[6, 6], 1e11 * k[6, 6]
    with pytest.raises(SpecError, match=r"stiffness matrix is not symmetric: row 7, column 8"):
        model(cantilever({"M": m, "K": np.triu(k)}))


def test_a_pyyeti_that_lays_out_its_tables_anew_is_refused(monkeypatch):
    keys, grid = held(), nastran.addgrid
    monkeypatch.setattr(nastran, "addgrid", lambda *given: grid(*given).iloc[:, ::-1])
    uncached = nastran_text._lays_out_as_expected.__wrapped__
    monkeypatch.setattr(nastran_text, "_lays_out_as_expected", uncached)
    with pytest.raises(ctrldesign.Error, match=r'does not know.*pip install "pyyeti=='):
        model(keys)


def louder():
    matrix = M.copy()
    matrix[6:, :6] *= 1.05
    matrix[:6, 6:] *= 1.05
    return matrix


UNSCALED = f"R E A L   E I G E N V A L U E S\n 1 1 1.0E+2 1.0E+1 {HERTZ[0]:.6E} 1.5E+0 1.5E+2\n"
GROUNDED = K + np.diag([1e4] + [0] * 13)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (lambda: cantilever({"M": louder(), "K": K}), r"hold more than the whole.*110\.\d+ %"),
        (lambda: printed(fe.f06_text(M[:6, :6], HERTZ, louder()[6:, :6])), "more than the whole"),
        (lambda: cantilever({"M": M, "K": GROUNDED}), "held or sprung elsewhere"),
        (lambda: cantilever({"M": np.triu(M), "K": K}), "not symmetric"),
        (lambda: cantilever({"M": M[::-1, ::-1], "K": K[::-1, ::-1]}), "matrices: "),
        (lambda: cantilever({"M": M, "K": K, "MXX": M, "KXX": K}), "more than one pair"),
        (lambda: cantilever(fe.op4_text({"MXX": M, "KXX": K}) * 2, "a.op4"), "twice"),
        (lambda: cantilever(fe.op4_text({"MXX": M, "KXX": K})[:-400], "a.op4"), "cut short"),
        (lambda: cantilever(units=None), "units: the files state no units"),
        (lambda: cantilever(units={"length": "kg", "mass": "m"}), r"units\.length"),
        (lambda: cantilever(interface=None), "grids: .*where the interface is"),
        (lambda: cantilever(modes=9), "has 8 modes"),
        (lambda: cantilever(damping=[0.01, 0.02]), "2 values for 8 modes"),
        (lambda: held(SYSTEMS + GRIDS.replace("0.\t2", "0.")), "strains the model"),
        (lambda: held(SYSTEMS + GRIDS.replace("400.", "420.")), "strains the model"),
        (lambda: held(SYSTEMS + GRIDS.replace("GRID\t", "$")), "matrices: "),
        (lambda: held(SYSTEMS + GRIDS.replace("400.", "4OO.")), r"held\.asm:12: .*4OO"),
        (lambda: held(SYSTEMS + GRIDS + "=,*1,=,*10.\n"), "Write the card out in full"),
        (lambda: held(GRIDS), "coordinate system 1 has no"),
        (lambda: held(SYSTEMS.replace("C,1,,", "C,1,1,") + GRIDS), "in terms of itself"),
        (lambda: held(SYSTEMS + GRIDS + "SPOINT,31,THRU,35\n"), "24 rows"),
        (lambda: printed(F06[: F06.index("   7    ")]), "cut short"),
        (lambda: printed(F06 * 2), "listed again"),
        (lambda: printed(UNSCALED + F06), "NORM = MASS"),
        (lambda: printed(fe.f06_text(M[:6, :6], 1e-6 * HERTZ, M[6:, :6])), "free rigid motion"),
        (lambda: printed(F06.replace("REFERENCE POINT", "")), "about which point"),
    ],
)
def test_a_model_that_cannot_be_right_is_refused(keys, cause):
    with pytest.raises(SpecError, match=cause):
        model(keys())


def test_a_whole_inertia_must_hold_the_components():
    with pytest.raises(SpecError, match="components alone have more inertia"):
        plant(hub_inertia=None, inertia=[5, 6, 7], components=[cantilever()])


def test_the_report_shows_the_share_of_inertia_in_the_kept_modes():
    tables = plant(components=[cantilever(modes=1, name="beam.mat")]).describe().tables
    about_z = next(each for each in tables if "Effective" in each.title).rows[2]
    assert about_z[2:] == pytest.approx([8, 0.9707 * 8, 97.07], rel=1e-4)


def test_a_deformed_appendage_leaves_a_component_undeformed():
    beam = BEAM | {"root": [-0.4, 0, 0], "direction": [-1, 0, 0], "normal": [0, 1, 0]}
    vehicle = plant(components=[cantilever()], appendages=[beam], hub_mass=2.0)
    start = ctrldesign.Scenario(duration=1, initial={"deflection": {"tip": 0.05}}).initial
    coordinates = vehicle.initial_state(start)[vehicle.modal]
    assert coordinates @ vehicle.vehicle.modes.in_components == pytest.approx(0, abs=1e-10)
    assert vehicle.tip_readings()[0][1][0] @ coordinates == pytest.approx(0.05, rel=0.01)


def test_a_saved_controller_needs_neither_the_files_nor_pyyeti(tmp_path, monkeypatch):
    keys = held() | {"origin": [0, 0, 1], "damping": 0.01}
    vehicle = ctrldesign.Spacecraft(**HUB, components=[keys])
    controller = ctrldesign.Problem(vehicle, {"pd": {"method": "pd", "sample_time": 0.1}}).design(
        "pd"
    )
    controller.save("pd.ctrl")
    monkeypatch.setitem(sys.modules, "pyyeti", None)
    with pytest.raises(SpecError, match="pip install pyyeti"):
        model(keys)
    for name in ("held.op4", "held.asm"):
        (tmp_path / name).unlink()
    y = [0.001, 0, 0, 1, 0, 0.001, 0]
    assert (ctrldesign.load_controller("pd.ctrl")(0, y) == controller(0, y)).all()
