"""The pressure of sunlight on flat plates."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.evidence import Evidence, Table
from ctrldesign.plants.spacecraft.part import Effect, Hub, InTheEnvironment, Named
from ctrldesign.plants.spacecraft.surfaces import Faces, Surface
from ctrldesign.plants.spacecraft.vehicle import Vehicle


class SolarPressure(InTheEnvironment):
    """F = -P A c ((1 - specular) s + 2 (specular c + diffuse / 3) n) on each lit face.

    s points to the Sun, and c = n . s.
    """

    key = "surfaces"
    shares_key = True
    source = "solar pressure"

    @classmethod
    def is_fitted(cls, settings: list[Surface] | None, vehicle: Vehicle) -> bool:
        return bool(settings)

    def parameters(self, vehicle: Vehicle) -> Named:
        faces = Faces.of(self.settings)
        of_normal = np.cross(faces.centre, faces.normal, axis=0) * faces.area
        return {
            "normal": faces.normal,
            "stopped": faces.centre * faces.area * (1 - faces.specular),
            "mirrored": of_normal * 2 * faces.specular,
            "scattered": of_normal * 2 * faces.diffuse / 3,
        }

    @staticmethod
    def effect(hub: Hub, own: Named) -> Effect:
        sun = hub.in_body(hub.surroundings.sun)
        cosines = ca.fmax(own["normal"].T @ sun, 0)
        along_the_light = ca.cross(own["stopped"] @ cosines, sun)
        along_the_normals = own["mirrored"] @ cosines**2 + own["scattered"] @ cosines
        pressure = hub.surroundings.solar_pressure
        return Effect(outside_torque=-pressure * (along_the_light + along_the_normals))

    def describe(self) -> Evidence:
        header = [
            "Surface",
            "Area, m²",
            "Normal",
            "Centre, m",
            "Sides",
            "Specular",
            "Diffuse",
            "Cd",
        ]
        rows = [
            [
                each.name or str(number),
                each.area,
                ", ".join(f"{entry:.3g}" for entry in each.normal),
                ", ".join(f"{entry:.3g}" for entry in each.centre),
                "2" if each.both_sides else "1",
                each.specular,
                each.diffuse,
                each.drag_coefficient,
            ]
            for number, each in enumerate(self.settings, start=1)
        ]
        caption = "The plates do not shade each other. No controller is told of them."
        return Evidence(tables=[Table("Surfaces", header, rows, caption)])
