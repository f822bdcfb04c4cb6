"""Quaternions [x, y, z, w], body to reference, on CasADi symbols or numbers."""

import casadi as ca

from ctrldesign.arrays import Expr

IDENTITY = (0.0, 0.0, 0.0, 1.0)
VECTOR = slice(0, 3)  # a quaternion's vector part


def left_matrix(q: Expr) -> Expr:
    """The matrix L with q * p = L p. It is orthogonal for a unit quaternion."""
    x, y, z, w = (q[i] for i in range(4))
    return ca.blockcat([[w, -z, y, x], [z, w, -x, y], [-y, x, w, z], [-x, -y, -z, w]])


def product(q: Expr, p: Expr) -> Expr:
    return left_matrix(q) @ p


def relative(q: Expr, reference: Expr) -> Expr:
    """The rotation from `reference` to `q`, in the body's axes."""
    return left_matrix(reference).T @ q


def short_way(q: Expr) -> Expr:
    """Whichever of q and -q turns by at most half a turn."""
    return q * (1 - 2 * (q[3] < 0))


def aligned(q: Expr, near: Expr) -> Expr:
    """Whichever of q and -q is closer to `near`."""
    return q * (1 - 2 * (ca.dot(q, near) < 0))


def canonical(q: Expr) -> Expr:
    """One unit quaternion for both q and -q, so that nothing downstream can tell them apart."""
    sign = ca.sign(8 * ca.sign(q[3]) + 4 * ca.sign(q[0]) + 2 * ca.sign(q[1]) + ca.sign(q[2]))
    return sign * q / ca.norm_2(q) + 0.0


def matrix(q: Expr) -> Expr:
    """The rotation matrix from body to reference axes."""
    cross = ca.skew(q[:3])
    return ca.DM.eye(3) + 2 * q[3] * cross + 2 * cross @ cross


def roll_pitch_yaw(q: Expr) -> Expr:
    """The angles of the turn by yaw, then pitch, then roll."""
    r = matrix(q)
    pitch = ca.atan2(-r[2, 0], ca.hypot(r[2, 1], r[2, 2]))
    return ca.vertcat(ca.atan2(r[2, 1], r[2, 2]), pitch, ca.atan2(r[1, 0], r[0, 0]))


def angle(q: Expr) -> Expr:
    """The angle of a rotation, from 0 to pi."""
    return 2 * ca.atan2(ca.norm_2(q[:3]), ca.fabs(q[3]))


def rotation_vector(q: Expr) -> Expr:
    """Axis times angle, the short way round, with finite derivatives at zero."""
    q = short_way(q)
    sine = ca.sqrt(ca.sumsqr(q[:3]) + 1e-30)
    return 2 * ca.atan2(sine, q[3]) / sine * q[:3]


def from_rotation_vector(vector: Expr) -> Expr:
    half = ca.sqrt(ca.sumsqr(vector) + 1e-30) / 2
    return ca.vertcat(ca.sin(half) / (2 * half) * vector, ca.cos(half))


def derivative(q: Expr, rate: Expr) -> Expr:
    """q' = q * [rate, 0] / 2."""
    return left_matrix(q)[:, :3] @ rate / 2


def turned(vector: Expr) -> Expr:
    """`from_rotation_vector` by arithmetic alone, which gives the same bits with any libm.

    It is exact to rounding up to half a turn, and to 1e-7 up to three turns.
    """
    part = vector / 32
    x = ca.sumsqr(part)
    v = part * (1 - x / 6 * (1 - x / 20 * (1 - x / 42 * (1 - x / 72))))
    w = 1 - x / 2 * (1 - x / 12 * (1 - x / 30 * (1 - x / 56 * (1 - x / 90))))
    for _ in range(4):
        v, w = 2 * w * v, w**2 - ca.sumsqr(v)
    return ca.vertcat(v, w) / ca.sqrt(ca.sumsqr(v) + w**2)


def twist(q: Expr, axis: Expr) -> Expr:
    """The turn about a unit `axis` that is nearest q. What is left of q is at right angles to it."""
    along = ca.vertcat(axis * ca.dot(axis, q[:3]), q[3] + 1e-100)
    return along / ca.norm_2(along)
