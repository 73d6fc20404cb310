"""Read a file or a table as a study would, and give back its columns."""

from dataclasses import dataclass

from sqlgcomp.engine.connecting import connect
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.engine.steps import step
from sqlgcomp.io.columns import identifier, require, type_columns
from sqlgcomp.io.sources import open_source
from sqlgcomp.language.tree import TRUE
from sqlgcomp.study.source import Sourced


@dataclass
class Read:
    columns: dict[str, list]
    stray_text: dict[str, str]
    warnings: list[str]

    def __getitem__(self, name):
        return self.columns[name]

    def warned(self, words):
        return any(words in warning for warning in self.warnings)


def read(data, *names, batch_values=1_000_000, **keys):
    """The id and the named columns, under the names that they were asked for by."""
    monitor = Monitor(lambda message: None, False)
    is_path = hasattr(data, "__fspath__")
    section = Sourced(**{"id": "id", "source": data if is_path else None, **keys})
    with connect(Limits(10**9, 1, batch_values=batch_values), monitor) as database:
        source = open_source(database, section, None if is_path else data)
        found = [require(source, name, "test") for name in names]
        typed = type_columns(source, found)
        trees = [identifier(source, require(source, section.id, "id"))]
        trees += [typed.columns[name] for name in found]
        rows = database.rows(
            step("engine/select", values=trees, relation=source.relation, condition=TRUE)
        )
    columns = {name: [row[i] for row in rows] for i, name in enumerate(("id", *names))}
    return Read(columns, typed.stray_text, monitor.warnings)


def saved(folder, content, name="data.csv"):
    file = folder / name
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return file
