"""A campaign's runs per core-second beside Basilisk's, and how time and memory grow with it."""

import tempfile
import time
from pathlib import Path

import numpy as np
import tomlkit
from Basilisk.architecture import messaging
from Basilisk.fswAlgorithms import attTrackingError, inertial3D, mrpPD, rwMotorTorque
from Basilisk.simulation import simpleNav
from Basilisk.utilities import macros
from scipy.spatial.transform import Rotation

import ctrldesign
from benchmarks.basilisk import BasiliskVehicle
from benchmarks.study import measured
from benchmarks.wheels import AXES, INERTIA, PLANT
from ctrldesign.examples import FOLDER

BANDWIDTH, DAMPING, DURATION, RUNS = 0.04, 0.9, 300, 300
# Small enough that 4 sigma and 2 q_v agree, so that Basilisk's law is ours.
START = Rotation.from_euler("ZYX", [5, -3, 4], degrees=True).as_quat()


def basilisk_run(inertia):
    """Its own C modules throughout, with the same Runge-Kutta step as ours. Gives the errors."""
    vehicle = BasiliskVehicle(inertia, AXES, START, 0.25)
    simulation = vehicle.simulation
    vehicle.process.addTask(simulation.CreateNewTask("law", macros.sec2nano(1.0)), 0)
    navigation, aim = simpleNav.SimpleNav(), inertial3D.inertial3D()
    error, law = attTrackingError.attTrackingError(), mrpPD.mrpPD()
    allocation = rwMotorTorque.rwMotorTorque()
    aim.sigma_R0N, law.K, law.P = [0, 0, 0], 4 * BANDWIDTH**2, 2 * DAMPING * BANDWIDTH
    allocation.controlAxes_B = np.eye(3).ravel().tolist()
    # Its gains are scalars, so it asks for an acceleration, and the inertia goes into the axes.
    wheels = messaging.RWArrayConfigMsgPayload()
    wheels.numRW, wheels.GsMatrix_B = 4, (AXES @ np.linalg.inv(INERTIA)).ravel().tolist()
    wheels = messaging.RWArrayConfigMsg().write(wheels)
    body = messaging.VehicleConfigMsg().write(messaging.VehicleConfigMsgPayload())
    for reader, message in [
        (navigation.scStateInMsg, vehicle.body.scStateOutMsg),
        (error.attNavInMsg, navigation.attOutMsg),
        (error.attRefInMsg, aim.attRefOutMsg),
        (law.guidInMsg, error.attGuidOutMsg),
        (law.vehConfigInMsg, body),
        (allocation.vehControlInMsg, law.cmdTorqueOutMsg),
        (allocation.rwParamsInMsg, wheels),
        (vehicle.wheels.rwMotorCmdInMsg, allocation.rwMotorTorqueOutMsg),
    ]:
        reader.subscribeTo(message)
    record = error.attGuidOutMsg.recorder()
    for module in (navigation, aim, error, law, allocation, vehicle.wheels, record):
        simulation.AddModelToTask("law", module)
    vehicle.start().run_until(DURATION)
    return 4 * np.arctan(np.linalg.norm(record.sigma_BR, axis=1))


def against_basilisk():
    method = ctrldesign.Pd(sample_time=1, bandwidth=f"{BANDWIDTH} rad/s", damping=DAMPING)
    scenario = {"duration": DURATION, "initial": {"attitude": {"quaternion": START}}}
    scenario["dispersion"] = {"runs": RUNS, "inertia": "10 %"}
    problem = ctrldesign.Problem(PLANT, {"pd": method}, {"slew": scenario})
    nominal = problem.run().campaigns[0].nominal
    apart = np.degrees(abs(basilisk_run(INERTIA) - nominal["error"]).max())
    begun = time.process_time()
    problem.run()
    ours, begun = RUNS / (time.process_time() - begun), time.process_time()
    for factors in np.random.default_rng(0).uniform(0.9, 1.1, (RUNS // 5, 3)):
        basilisk_run(INERTIA * factors)
    theirs = RUNS // 5 / (time.process_time() - begun)
    print(
        f"Runs per core-second: ours {ours:.0f}, Basilisk {theirs:.1f}, ratio {ours / theirs:.1f}"
    )
    print(f"The two error histories differ by at most {apart:.4f} deg")


def growth():
    shipped = (FOLDER / "campaign.toml").read_text()
    tables = tomlkit.loads(shipped)
    del tables["requirements"], tables["controllers"]["unaware"]
    text = tomlkit.dumps(tables).replace('"nmpc"', '"pd"')
    with tempfile.TemporaryDirectory() as folder:
        spec = Path(folder, "campaign.toml")
        for runs in (20, 100, 300, 1000):
            spec.write_text(text.replace("runs = 20", f"runs = {runs}"))
            seconds, memory = measured(spec, "--jobs", "1", "--no-report")
            if runs > 20:  # the first only warms the cache
                print(
                    f"campaign with pd, {runs:4} runs, one process: {seconds:.1f} s, {memory:.0f} MB"
                )


def main():
    against_basilisk()
    growth()


if __name__ == "__main__":
    main()
