"""Each outside torque and the eclipse against Basilisk's, on the same field, density and Sun."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ctrldesign
from ctrldesign.environment import surroundings
from tests.support import sky
from tests.support.low_orbit import (
    DISTURBED,
    HUB,
    INERTIA,
    RESIDUAL_DIPOLE,
    SURFACES,
    WHEELS,
)
from tests.support.vehicles import run

pytestmark = pytest.mark.slow
pytest.importorskip("Basilisk")

from Basilisk.architecture import messaging  # noqa: E402
from Basilisk.simulation import (  # noqa: E402
    MtbEffector,
    eclipse,
    facetDragDynamicEffector,
    facetSRPDynamicEffector,
    spacecraft,
    thrusterDynamicEffector,
)
from Basilisk.utilities import SimulationBaseClass, macros  # noqa: E402

STEP = 1e-3
ROD_AXES = np.array([[1, 0, 0], [0, 0.6, 0.8], [-0.8, 0, 0.6], [0, 1, 0]])
DIPOLES = np.array([3.0, -7, 11, 2])
PLATES = [
    *SURFACES,
    {"area": 0.7, "normal": [-1, 2, 1], "centre": [-0.3, 0.5, 0.2], "specular": 0.8},
    {"area": 1.3, "normal": [-1, -2, 0], "centre": [0.1, -0.6, 0.4], "diffuse": 0.9},
]
PLANT = DISTURBED | {"surfaces": PLATES}
PLANT |= {"magnetorquers": {"max_dipole": 15, "axes": ROD_AXES.tolist()}}


class Peer:
    """A rigid hub at rest in Basilisk. Its inertial axes are the reference frame's."""

    def __init__(self, attitude=None, velocity=(0, 0, 0)):
        self.simulation, self._kept = SimulationBaseClass.SimBaseClass(), []
        process = self.simulation.CreateNewProcess("process")
        process.addTask(self.simulation.CreateNewTask("task", macros.sec2nano(STEP)))
        self.body = spacecraft.Spacecraft()
        hub = self.body.hub
        hub.mHub, hub.IHubPntBc_B = 150.0, np.diag(INERTIA).tolist()
        hub.sigma_BNInit = (attitude or Rotation.identity()).as_mrp().tolist()
        hub.v_CN_NInit = list(map(float, velocity))
        self.simulation.AddModelToTask("task", self.body, 1)

    def message(self, kind, **fields):
        payload = getattr(messaging, f"{kind}MsgPayload")()
        for name, value in fields.items():
            setattr(payload, name, np.asarray(value).tolist())
        self._kept.append(getattr(messaging, f"{kind}Msg")().write(payload))
        return self._kept[-1]

    def after(self, effector, time):
        self.body.addDynamicEffector(effector)
        self.simulation.AddModelToTask("task", effector, 2)
        self.simulation.InitializeSimulation()
        self.simulation.ConfigureStopTime(macros.sec2nano(time))
        self.simulation.ExecuteSimulation()
        return self.body.scStateOutMsg.read()

    def torque(self, effector):
        return np.array(self.after(effector, STEP).omega_BN_B) * INERTIA / STEP


def magnetic(axes, dipoles):
    def torque(attitude, around):
        peer, rods = Peer(attitude), MtbEffector.MtbEffector()
        layout = {"numMTB": len(axes), "GtMatrix_B": axes.T.ravel()}
        layout["maxMtbDipoles"] = [15.0] * len(axes)
        rods.mtbParamsInMsg.subscribeTo(peer.message("MTBArrayConfig", **layout))
        rods.mtbCmdInMsg.subscribeTo(peer.message("MTBCmd", mtbDipoleCmds=dipoles))
        rods.magInMsg.subscribeTo(peer.message("MagneticField", magField_N=around.field[0]))
        return peer.torque(rods)

    return torque


def drag(attitude, around):
    peer = Peer(attitude, around.air_velocity[0])
    plates = facetDragDynamicEffector.FacetDragDynamicEffector()
    for face in sky.faces(PLATES):
        plates.addFacet(face["area"], 2.2, face["normal"], np.array(face["centre"], float))
    plates.atmoDensInMsg.subscribeTo(peer.message("AtmoProps", neutralDensity=sky.DENSITY))
    return peer.torque(plates)


def solar_pressure(attitude, around):
    peer, plates = Peer(attitude), facetSRPDynamicEffector.FacetSRPDynamicEffector()
    faces = list(sky.faces(PLATES))
    plates.setNumFacets(len(faces))
    for face in faces:
        geometry = np.eye(3), face["normal"], np.zeros(3), np.array(face["centre"], float)
        plates.addFacet(face["area"], *geometry, face["diffuse"], face["specular"])
    position = sky.AU * around.sun_distance[0] * around.sun[0]
    plates.sunInMsg.subscribeTo(peer.message("SpicePlanetState", PositionVector=position))
    return peer.torque(plates)


PEERS = {
    "magnetorquers": magnetic(ROD_AXES, DIPOLES),
    "residual dipole": magnetic(np.eye(3), RESIDUAL_DIPOLE),
    "drag": drag,
    "solar pressure": solar_pressure,
}


@pytest.fixture(scope="module")
def plant():
    return ctrldesign.Problem(PLANT).plant


@pytest.mark.parametrize("source", PEERS)
@pytest.mark.parametrize("time", [0, 700, 1400, 4500, 5200])  # in sunlight
def test_each_torque_is_basilisks_within_one_percent(plant, source, time):
    attitude = Rotation.random(rng=time)
    state = np.r_[attitude.as_quat(), np.zeros(7)]
    command = np.r_[np.zeros(4), DIPOLES]
    parameters = plant.environment.frozen_at(time).parameters
    torques = plant._assembly.motion.outside_torques(time, state, command, parameters).full()
    found = torques[:, [each.source for each in plant._assembly.parts].index(source)]
    expected = PEERS[source](attitude, sky.sky_at([time]))
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


def test_the_sun_sets_and_rises_as_in_basilisk(plant):
    """It takes nine seconds each time."""
    times = np.arange(1700, 4100, 0.5)
    found = surroundings.LAYOUT.columns(plant.environment.at(times)).solar_pressure[:, 0]
    found /= found[0]
    near = np.flatnonzero(abs(np.convolve(np.diff(found), np.ones(9), "same")) > 1e-3)
    around, expected = sky.sky_at(times[near]), []
    for sun in sky.AU * around.sun_distance[:, None] * around.sun:
        peer, shadow = Peer(), eclipse.Eclipse()
        shadow.sunInMsg.subscribeTo(peer.message("SpicePlanetState", PositionVector=sun))
        shadow.addPlanetToModel(peer.message("SpicePlanetState", PlanetName="earth"))
        shadow.addSpacecraftToModel(peer.message("SCStates", r_BN_N=[0, 0, -sky.RADIUS]))
        shadow.Reset(0)
        shadow.UpdateState(0)
        expected.append(shadow.eclipseOutMsgs[0].read().shadowFactor)
    assert np.abs(np.diff(expected)).sum() == pytest.approx(2)
    np.testing.assert_allclose(found[near], expected, atol=0.01)


def test_thruster_pulses_turn_the_vehicle_as_basilisks_do():
    thrusters = [
        {"position": [0.5, -0.2, 0.3], "direction": [0, 0.6, 0.8], "force": 1.0},
        {"position": [-0.4, 0.1, 0.6], "direction": [1, 0, 0], "force": 0.5},
        {"position": [0, 0.7, 0], "direction": [0, 0, -1], "force": 2.0},
    ]
    thrusters, on_times = [each | {"min_on_time": 0.1} for each in thrusters], [0.3, 0.75, 0.05]
    peer, valves = Peer(), thrusterDynamicEffector.ThrusterDynamicEffector()
    for each in thrusters:
        valve = thrusterDynamicEffector.THRSimConfig()
        valve.thrLoc_B, valve.thrDir_B = each["position"], each["direction"]
        valve.MaxThrust, valve.MinOnTime, valve.steadyIsp = each["force"], 0.1, 200.0
        valves.addThruster(valve)
    valves.cmdsInMsg.subscribeTo(peer.message("THRArrayOnTimeCmd", OnTimeRequest=on_times))
    expected = peer.after(valves, 1.0)
    law = ctrldesign.Custom(sample_time=1, law=lambda *_: [0, 0, 0, 0, *on_times])
    (result,) = run(HUB | {"wheels": WHEELS, "thrusters": thrusters}, law, duration=1).runs
    found = Rotation.from_quat(result["q"][1]).as_mrp(), result["rate"][1]
    for ours, theirs in zip(found, [expected.sigma_BN, expected.omega_BN_B], strict=True):
        assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)
