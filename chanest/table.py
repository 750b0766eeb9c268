"""The base of the settings that a study file can state."""

from pydantic import BaseModel, ConfigDict


class Table(BaseModel):
    """A table of a study file. A field's docstring is its help text; a `Path` field names an input file.

    >>> from chanest.link import Table
    >>> class Antenna(Table):
    ...     gain_db: float = 0.0
    >>> Antenna(gain_db=3)
    Antenna(gain_db=3.0)
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    def import_paths(self) -> list[str]:
        """The "module:Name" paths in this table and those within it. Their modules travel to the workers."""
        return [path for _, value in self if isinstance(value, Table) for path in value.import_paths()]
