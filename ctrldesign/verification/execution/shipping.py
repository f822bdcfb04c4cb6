"""A controller on its way to a worker: as its saved file or, if its law is Python code, pickled."""

from __future__ import annotations

from typing import NamedTuple

import cloudpickle

from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.saved_controller import SavedController
from ctrldesign.errors import SpecError

_REMEDY = "Run with jobs=1 and no scheduler, or let the law open such things in its reset()."


class Shipped(NamedTuple):
    """A pickle is only ever this process's own, of the function that its caller has handed in."""

    content: bytes
    is_pickled: bool

    def controller(self) -> Controller:
        if not self.is_pickled:
            return Controller(SavedController.from_bytes(self.content))
        try:
            saved = cloudpickle.loads(self.content)
        except Exception as error:  # loading imports the user's modules, which may raise anything
            raise SpecError(
                f"a worker could not load the Custom law ({error}). Install its module there, or "
                "run with jobs=1 and no scheduler.",
                "law",
            ) from None
        return Controller(saved)


def shipped(name: str, controller: Controller) -> Shipped:
    saved = controller._saved
    if not saved.controller.why_not_stored:
        return Shipped(saved.as_bytes(), is_pickled=False)
    try:
        return Shipped(cloudpickle.dumps(saved), is_pickled=True)
    except Exception as error:  # the user's own classes decide what is raised
        cause = f"it cannot be sent to another process ({error})."
        raise SpecError(f"{cause} {_REMEDY}", "controllers", name, "law") from None
