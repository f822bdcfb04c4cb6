"""A uniform beam by textbook finite elements, and the files that Nastran would write for it.

It shares no code with the product.
"""

import numpy as np
from scipy.linalg import block_diag, eigh

LENGTH, LINE_MASS, POLAR = 2.0, 3.0, 0.02
BENDING, EDGEWISE, TORSION, STRETCH = 400.0, 2500.0, 90.0, 1e8  # EI along y and z, GJ and EA


def beam(elements=20):
    """Mass and stiffness along x, with six rows for each node."""
    h, size = LENGTH / elements, 6 * (elements + 1)
    scale = np.outer(*[[1, h, 1, h]] * 2)
    m4 = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]] * scale
    k4 = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]] * scale
    m2, k2 = np.array([[2, 1], [1, 2]]) * h / 6, np.array([[1, -1], [-1, 1]]) / h
    flip = np.outer(*[[1, -1, 1, -1]] * 2)  # a slope towards z is a turn about -y
    parts = [
        ([0, 6], LINE_MASS * m2, STRETCH * k2),
        ([3, 9], POLAR * m2, TORSION * k2),
        ([1, 5, 7, 11], LINE_MASS * h / 420 * m4, BENDING / h**3 * k4),
        ([2, 4, 8, 10], LINE_MASS * h / 420 * m4 * flip, EDGEWISE / h**3 * k4 * flip),
    ]
    mass, stiffness = np.zeros((2, size, size))
    for element in range(elements):
        for rows, m, k in parts:
            block = np.ix_(*[np.add(rows, 6 * element)] * 2)
            mass[block] += m
            stiffness[block] += k
    return mass, stiffness


def reduced(nodes, modes, axes=None, length=1.0, mass=1.0):
    """Craig-Bampton matrices, in these units. `axes` has each node's displacement axes in columns."""
    m, k = beam()
    b = np.concatenate([6 * node + np.arange(6) for node in nodes])
    i = np.setdiff1d(range(len(m)), b)
    basis = np.zeros((len(m), len(b) + modes))
    basis[b, : len(b)] = np.eye(len(b))
    basis[i, : len(b)] = -np.linalg.solve(k[np.ix_(i, i)], k[np.ix_(i, b)])
    basis[i, len(b) :] = eigh(k[np.ix_(i, i)], m[np.ix_(i, i)])[1][:, :modes]
    turns = [block_diag(each, each / length) for each in axes or [np.eye(3)] * len(nodes)]
    basis = basis @ block_diag(*turns, np.sqrt(mass) * np.eye(modes)) / np.sqrt(mass)
    return basis.T @ m @ basis, basis.T @ k @ basis


def op4_text(matrices, exponent="E"):
    lines = []
    for name, matrix in matrices.items():
        size = len(matrix)
        lines.append(f"{size:8}{size:8}{6:8}{2:8}{name:8}1P,5{exponent}16.9")
        for number, column in enumerate([*matrix.T, [1.0]], start=1):
            lines.append(f"{number:8}{1:8}{len(column):8}")
            texts = [f"{each:16.9E}".replace("E", exponent) for each in column]
            lines += ["".join(texts[start : start + 5]) for start in range(0, len(texts), 5)]
    return "\n".join(lines) + "\n"


def f06_text(
    rigid, hertz, factors, reference="REFERENCE POINT AT ORIGIN OF BASIC COORDINATE SYSTEM"
):
    """The summary and the table of participation factors, with a page break after four modes."""

    def boxed(title, matrix):
        rows = ["     *" + "".join(f"{each:14.6E}" for each in row) + " *" for row in matrix]
        return [f"{title:^100}", "     ***" + " " * 82 + "***", *rows, ""]

    heading = ["1    BEAM" + " " * 100 + "PAGE    7", "0", f"{'MODAL PARTICIPATION FACTORS':^120}"]
    heading += [
        "MODE     FREQUENCY" + "".join(f"{a}{n}".rjust(18) for a in "TR" for n in "123"),
        " NO.",
    ]
    lines = [f"{'TOTAL EFFECTIVE MASS FRACTION':^100}", f"{reference:^100}", ""]
    lines += boxed("EFFECTIVE MASS MATRIX", factors.T @ factors)
    lines += boxed("A-SET RIGID BODY MASS MATRIX", rigid)
    for title, power in [("PARTICIPATION FACTORS", 1), ("EFFECTIVE MASS", 2)]:
        for index, (frequency, row) in enumerate(zip(hertz, factors**power, strict=True)):
            if index % 4 == 0:
                lines += [each.replace("PARTICIPATION FACTORS", title) for each in heading]
            lines.append(
                f"{index + 1:4}{frequency:16.6E}" + "".join(f"{each:18.6E}" for each in row)
            )
    return "\n".join(lines) + "\n"
