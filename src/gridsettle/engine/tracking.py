"""How far a command has come, for a progress bar."""


class Tracker:
    """Hears of each month's way through the stages. This one ignores what it hears."""

    def expect(self, month_count: int) -> None:
        """Hear how many months will be calculated. A month counts again for each further case."""

    def stage_began(self, share_done: float) -> None:
        """Hear what share of the current month's stages, from 0 to 1, lies behind."""

    def month_ended(self) -> None:
        """Hear that a month was calculated, refused or skipped."""


UNTRACKED = Tracker()
