"""The record of what a `MessagePassing` has done."""

from dataclasses import dataclass
from typing import SupportsIndex, overload

from gaussbp._util.arrays import Floats
from gaussbp._util.text import counted, one_line, printable, table
from gaussbp.messages.message import Message


@dataclass(frozen=True)
class Step:
    """One message sent, or one variable drawn in backward sampling.

    Attributes
    ----------
    source, target : str
        The names of the nodes. A root is drawn from its own belief, and is its own source.
    message : Message or None
    final : bool
        Whether all that the source waits for had arrived. If not, the message is provisional.
    round : int
        Shared by messages that were sent at the same time.
    values : array or None
        For a draw, the target's values, with the draws on the first axis.
    """

    source: str
    target: str
    message: Message | None
    final: bool
    round: int
    values: Floats | None = None

    def __repr__(self) -> str:
        what = self.message if self.values is None else counted(len(self.values), "draw")
        return f"<{self.source} → {self.target}{'' if self.final else ' (provisional)'}: {what}>"

    def _cells(self) -> list[str]:
        triplet, notes = ["", "", ""], [] if self.final else ["provisional"]
        if self.values is not None:
            notes.append(counted(len(self.values), "draw"))
        if self.message is not None:
            C, u, (E, e) = self.message.C, self.message.u, self.message.constraints
            triplet = [f"{self.message.log_c:.6g}", one_line(C.squeeze()), one_line(u.squeeze())]
            notes += [f"where {one_line(E)} @ x = {one_line(e)}"] * bool(len(e))
        names = printable(self.source), printable(self.target)
        return [str(self.round), *names, *triplet, ", ".join(notes)]


class Steps(tuple[Step, ...]):
    """A tuple of steps that prints as a table."""

    @overload
    def __getitem__(self, key: SupportsIndex) -> Step: ...
    @overload
    def __getitem__(self, key: slice) -> "Steps": ...
    def __getitem__(self, key: SupportsIndex | slice) -> "Step | Steps":
        if isinstance(key, slice):
            return Steps(super().__getitem__(key))
        return super().__getitem__(key)

    def __repr__(self) -> str:
        header = ["round", "from", "to", "log c", "C", "u", ""]
        return table(header, [step._cells() for step in self], "><<>>><")
