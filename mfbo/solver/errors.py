"""What can go wrong with a solver's run, by whose fault it is."""


class SettingsError(ValueError):
    """An output cannot be read, and the problem file is the likelier cause. Other runs would fare no better."""


class MachineError(RuntimeError):
    """Runs cannot be made now, through no fault of their designs. Their trials stay pending."""
