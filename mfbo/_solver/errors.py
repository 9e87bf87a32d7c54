"""What can go wrong with a solver's run, by whose fault it is."""

from mfbo._campaign.errors import CampaignFileError


class SettingsError(ValueError):
    """An output cannot be read, and the problem file is the likelier cause. Other runs would fare no better."""


class MissingOutputError(ValueError):
    """A run that ended well gave no value of the `output`."""

    def __init__(self, output: str, message: str) -> None:
        super().__init__(message)
        self.output = output


class FilesGoneError(OSError):
    """What a run wrote is not in its folder as it was left."""


class OtherSolverError(CampaignFileError):
    """A campaign's runs were made with other values or templates."""


class MachineError(RuntimeError):
    """Runs cannot be made now, through no fault of their designs. Their trials stay pending."""
