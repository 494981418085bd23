"""The account that a reader gives of a file: what became of each column, series or section."""

from dataclasses import dataclass, field

from gridsettle.site.questions import Question, quoted


@dataclass(frozen=True)
class Entry:
    """One column, series or section. `meaning` says how it is read, or why it is left out."""

    name: str
    meaning: str
    used: bool


@dataclass
class FileAccount:
    """What a reader made of a file's contents, and what it has to ask.

    `unknown` holds, by name, what is neither used, nor harmless, nor declared ignored.
    """

    entries: list[Entry] = field(default_factory=list)
    asked: list[Question] = field(default_factory=list)
    unknown: dict[str, Question] = field(default_factory=dict)

    @property
    def is_open(self) -> bool:
        """Whether the file must be refused until site.toml says more."""
        return bool(self.unknown) or any(question.needed for question in self.asked)

    def ask(self, question: Question) -> None:
        """Record a question, unless the same choices have been offered already."""
        if all(question.choices != earlier.choices for earlier in self.asked):
            self.asked.append(question)

    def questions(self) -> list[Question]:
        """Return all questions. One line ignores all that is unknown, since a key is set once."""
        if not self.unknown:
            return list(self.asked)
        readable = [question for question in self.unknown.values() if question.choices]
        others = [question for question in self.unknown.values() if not question.choices]
        line = f"ignore = [{', '.join(map(quoted, self.unknown))}]"
        if others:
            problems = dict.fromkeys(question.problem for question in others)
            ignoring = Question(" ".join(problems), (line,), others[0].row)
        else:
            ignoring = Question("Or leave out what no bill depends on.", (line,), needed=False)
        return [*self.asked, *readable, ignoring]
