"""A quick rigid vehicle with faulty wheels, which shares no code with the product."""

from dataclasses import dataclass

import numpy as np

from tests.support.outside import cross


@dataclass
class Bench:
    """Friction and noise are the true ones, in SI units, whatever the controller's spec says."""

    inertia: np.ndarray
    axes: np.ndarray  # one row a wheel
    max_torque: np.ndarray
    friction: np.ndarray | float = 0.0
    noise: float = 0.0
    gain: np.ndarray | float = 1.0

    def fly(self, controller, samples, faults=(), turns=None, load=(0, 0, 0), seed=0):
        """A fault is (sample, wheel, strength, bias as a share of the limit). `turns` maps a sample
        to the target from then on. It returns, for each sample, the estimated strengths, the
        estimated biases and the commands as shares of the limits, and the last attitude.
        """
        random, count, dt = np.random.default_rng(seed), len(self.axes), controller.sample_time
        q, rate, momenta = np.array([0, 0, 0, 1.0]), np.zeros(3), np.zeros(count)
        strength, bias, target = np.ones(count), np.zeros(count), None
        to_rate, rows = np.linalg.inv(self.inertia), []
        controller.reset()
        for k in range(samples):
            target = (turns or {}).get(k, target)
            for at, wheel, *condition in faults:
                if at == k:
                    strength[wheel], bias[wheel] = condition
            read = momenta + self.noise * random.normal(size=count)
            command = controller(k * dt, np.concatenate([q, rate, read]), target)
            believed = controller._step.outputs["signals"][-2 * count :]
            rows.append(np.append(believed, command))
            torque = self.gain * strength * command + bias * self.max_torque
            stopping = (momenta - dt * torque) / dt
            torque = torque + (strength > 0) * np.clip(stopping, -self.friction, self.friction)
            total = self.inertia @ rate + momenta @ self.axes
            change = dt * to_rate @ (torque @ self.axes + load - cross(rate, total))
            turn = dt * (rate + change / 2) / 2
            q = q + np.append(q[3] * turn + cross(q[:3], turn), -q[:3] @ turn)
            q, rate, momenta = q / np.linalg.norm(q), rate + change, momenta - dt * torque
        strengths, biases, commands = np.hsplit(np.array(rows), 3)
        return strengths, biases / self.max_torque, commands / self.max_torque, q
