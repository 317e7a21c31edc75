"""The table that a config describes. Nothing here imports torch."""

from collections.abc import Mapping

from ..io.model_files import Source, model_table
from ..io.rows import Reading
from ..io.tables import Notify, Table
from .config import Edge, Model, Opener


class _InlineTable(Table):
    def place(self, row: int, whole_row: bool = False) -> str:
        return f"model.edges.{row}"


def table_of(model: Model, opener: Opener, notify: Notify) -> Table:
    """For a model that is given by `csv` or `edges`."""
    if model.csv is not None:
        return model_table(Source(model.csv, opener(model.csv), model.encoding, model.sheet, model.columns), notify)
    columns = {key: [getattr(edge, key) for edge in model.edges or ()] for key in Edge.model_fields}
    texts = {
        key: ["" if value is None else str(value) for value in values]
        for key, values in columns.items()
        if any(value is not None for value in values)
    }
    return _InlineTable("model.edges", ",", texts, range(len(texts["state"])))


def reading_of(model: Model, names: Mapping[str, float]) -> Reading:
    return Reading(model.decimal if model.csv is not None else ".", model.terminal, names, model.normalize)
