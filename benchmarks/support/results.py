"""What a benchmark prints."""

from typing import NamedTuple


class Result(NamedTuple):
    measure: str
    reach: str
    measured: str
    met: bool | None = None
    """None for a figure that has no reach."""

    def cells(self):
        return [*self[:3], "" if self.met is None else "met" if self.met else "**missed**"]


def print_table(title, headings, rows):
    """Print Markdown, each row as soon as it is made."""
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
