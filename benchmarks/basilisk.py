"""The wheel-failure vehicle in Basilisk, for cross-checks and as a peer."""

import numpy as np
from Basilisk.architecture import messaging
from Basilisk.simulation import reactionWheelStateEffector, spacecraft
from Basilisk.utilities import SimulationBaseClass, macros, simIncludeRW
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
