"""Stand-ins for a user's code, which is never saved. Each fails only when it is used."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn


class AbsentFunction:
    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise ValueError(
            f"the function {self.__name__!r} is not saved with a model; pass it in again, as "
            f"boostdml.load(path, functions={{{self.__name__!r}: ...}})"
        )

    def __repr__(self) -> str:
        return self.__name__


@dataclass(frozen=True, repr=False)
class AbsentLearner:
    name: str

    def fit(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise ValueError(
            f"the nuisance learner {self.name} is not saved with a model; to fit again, first "
            "give a loss that holds it, with set_params(loss=...)"
        )

    # Whichever of these scikit-learn asks for first gives the same explanation.
    __sklearn_tags__ = __sklearn_clone__ = fit

    def __repr__(self) -> str:
        return f"<{self.name}, not saved>"
