"""Pickles that later releases can still read."""

from typing import Any

from sklearn.base import BaseEstimator

FORMAT = 3  # release 0.1.0 wrote no format number, which counts as format 0
_KEY = "_pickle_format"


class VersionedEstimator(BaseEstimator):
    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _KEY: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        found = state.pop(_KEY, 0)
        if found > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was pickled in format {found}, but this release of nhtp_jax reads "
                f"formats up to {FORMAT}. Upgrade nhtp-jax, or fit the model again."
            )
        super().__setstate__(state)
        if found == 0:
            self._upgrade_from_format_0()
        if found <= 1:
            self._upgrade_from_format_1()
        if found <= 2:
            self._upgrade_from_format_2()

    def _upgrade_from_format_0(self) -> None:
        """Adds the parameters and attributes that format 0 lacked."""

    def _upgrade_from_format_1(self) -> None:
        """Adds the parameters and attributes that format 1 lacked."""

    def _upgrade_from_format_2(self) -> None:
        """Adds the parameters and attributes that format 2 lacked."""
