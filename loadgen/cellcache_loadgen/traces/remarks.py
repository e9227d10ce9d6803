"""What was assumed in reading a trace."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    """Notes in the order in which they were made, each once."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Those of the notes that could change an answer."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        self.note(text)
        if text not in self.warnings:
            self.warnings.append(text)
