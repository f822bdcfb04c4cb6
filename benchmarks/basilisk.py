"""The wheel-failure vehicle in Basilisk, for cross-checks and as a peer."""

import numpy as np
from Basilisk.architecture import messaging
from Basilisk.fswAlgorithms import locationPointing
from Basilisk.simulation import groundLocation, reactionWheelStateEffector, simpleNav, spacecraft
from Basilisk.utilities import SimulationBaseClass, macros, simIncludeGravBody, simIncludeRW
from scipy.spatial.transform import Rotation

ROTOR = 0.05  # kg m^2


class BasiliskVehicle:
    """Basilisk counts the rotors' spin in the hub's inertia, and their speed from the hub."""

    def __init__(self, inertia, axes, start, step, rate=(0, 0, 0), momenta=0.0, max_torque=0.6):
        self.axes, self.time = np.array(axes), 0.0
        self.simulation = SimulationBaseClass.SimBaseClass()
        self.process = self.simulation.CreateNewProcess("process")
        self.process.addTask(self.simulation.CreateNewTask("dynamics", macros.sec2nano(step)), 1)
        self.body = spacecraft.Spacecraft()
        self.body.hub.mHub = 750.0
        self.body.hub.IHubPntBc_B = (inertia + ROTOR * self.axes.T @ self.axes).tolist()
        self.body.hub.sigma_BNInit = Rotation.from_quat(start).as_mrp()[:, None].tolist()
        self.body.hub.omega_BN_BInit = [[float(each)] for each in rate]
        self.factory = simIncludeRW.rwFactory()
        for axis, speed in zip(self.axes, momenta / ROTOR - self.axes @ rate, strict=True):
            rpm = float(speed / macros.RPM)
            self.factory.create(
                "custom", axis.tolist(), Js=ROTOR, Omega=rpm, u_max=max_torque, Omega_max=1e6
            )
        self.wheels = reactionWheelStateEffector.ReactionWheelStateEffector()
        self.factory.addToSpacecraft("wheels", self.wheels, self.body)
        # The body moves on under the last command, and only then do the wheels read a new one.
        self.simulation.AddModelToTask("dynamics", self.body, 2)
        self.simulation.AddModelToTask("dynamics", self.wheels, 1)
        self._command = messaging.ArrayMotorTorqueMsg().write(
            messaging.ArrayMotorTorqueMsgPayload()
        )
        self.wheels.rwMotorCmdInMsg.subscribeTo(self._command)

    def start(self):
        self.simulation.InitializeSimulation()
        self.run_until(0.0)
        return self

    def run_until(self, time):
        self.time = time
        self.simulation.ConfigureStopTime(macros.sec2nano(time))
        self.simulation.ExecuteSimulation()

    def measure(self):
        """As ctrldesign's y."""
        state = self.body.scStateOutMsg.read()
        speeds = np.array(self.wheels.rwSpeedOutMsg.read().wheelSpeeds[: len(self.axes)])
        momenta = ROTOR * (speeds + self.axes @ state.omega_BN_B)
        return np.concatenate(
            [Rotation.from_mrp(state.sigma_BN).as_quat(), state.omega_BN_B, momenta]
        )

    def hold(self, torques, span):
        """`torques` act on the body, so the motors get their opposites."""
        payload = messaging.ArrayMotorTorqueMsgPayload()
        payload.motorTorque = (-np.asarray(torques)).tolist()
        self._command.write(payload)
        self.wheels.UpdateState(macros.sec2nano(self.time))
        self.run_until(self.time + span)


class GroundPass:
    """Puts a vehicle in a circular orbit past a place, at which Basilisk's guidance points its z axis."""

    def __init__(self, vehicle, altitude, latitude, longitude, damps_roll):
        self._vehicle, self._bodies = vehicle, simIncludeGravBody.gravBodyFactory()
        earth = self._bodies.createEarth()
        earth.isCentralBody = True
        self._bodies.addBodiesTo(vehicle.body)
        radius = earth.radEquator + altitude
        vehicle.body.hub.r_CN_NInit = [[radius], [0.0], [0.0]]
        vehicle.body.hub.v_CN_NInit = [[0.0], [float(np.sqrt(earth.mu / radius))], [0.0]]
        self._place, self._navigation = groundLocation.GroundLocation(), simpleNav.SimpleNav()
        self._place.planetRadius = earth.radEquator
        self._place.specifyLocation(*np.radians([latitude, longitude]), 0.0)
        self._place.addSpacecraftToModel(vehicle.body.scStateOutMsg)
        self._navigation.scStateInMsg.subscribeTo(vehicle.body.scStateOutMsg)
        self._guidance = guidance = locationPointing.locationPointing()
        guidance.pHat_B, guidance.useBoresightRateDamping = [0, 0, 1], int(damps_roll)
        guidance.scAttInMsg.subscribeTo(self._navigation.attOutMsg)
        guidance.scTransInMsg.subscribeTo(self._navigation.transOutMsg)
        guidance.locationInMsg.subscribeTo(self._place.currentGroundStateOutMsg)
        for priority, model in enumerate([self._place, self._navigation, guidance], start=1):
            vehicle.simulation.AddModelToTask("dynamics", model, -priority - 1)

    def reference(self):
        """As ctrldesign's `target` and `target_rate`."""
        message = self._guidance.attRefOutMsg.read()
        attitude = Rotation.from_mrp(message.sigma_RN)
        return attitude.as_quat(), attitude.apply(message.omega_RN_N, inverse=True)

    def error(self):
        """The angle between the z axis and the line to the place, from the true state."""
        state = self._vehicle.body.scStateOutMsg.read()
        line = np.subtract(self._place.currentGroundStateOutMsg.read().r_LN_N, state.r_BN_N)
        x, y, z = Rotation.from_mrp(state.sigma_BN).apply(line, inverse=True)
        return np.arctan2(np.hypot(x, y), z)
